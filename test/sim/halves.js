/** A migration has a half in each store. These make many, and let devices have one half long before the other. */
import { hop } from './clashes.js'
import { isFolder } from './kernel.js'

/** For less time than a link may stay silent. */
export function holdBack({ world: { time, wires }, dice }, machine, { id, path }) {
  const ms = dice.pick([500, 2000, 8000, 18_000])
  time.at(time.now + ms, wires.holdBack(machine.name, id))
  return `/${path} from ${machine.name} for ${ms} ms`
}

export const HALVES = {
  'hold back a store': [
    1,
    (turn) => holdBack(turn, turn.machine, turn.dice.pick(turn.machine.api.status().stores)),
  ],
  'move a folder from store to store': [1, (turn) => hop(turn, turn.any(isFolder))],
}
