/** A migration has a half in each store. These make many, and let devices have one half long before the other. */
import { hop } from './clashes.js'
import { isFolder } from './kernel.js'

export const HALVES = {
  'hold back a store': [
    1,
    ({ world: { time, wires }, machine, dice }) => {
      const { id, path } = dice.pick(machine.api.status().stores)
      const ms = dice.pick([500, 2000, 8000, 18_000])
      time.at(time.now + ms, wires.holdBack(machine.name, id))
      return `/${path} for ${ms} ms`
    },
  ],
  'move a folder from store to store': [1, (turn) => hop(turn, turn.any(isFolder))],
}
