/** Several devices act on the same objects while apart. Left to chance, folders hardly ever cross. */
import { skip, TRASH, Turn } from './actions.js'
import { desktops, within } from './inspect.js'
import { isFolder } from './kernel.js'
import { sharedFolders } from './sharing.js'

/** Up to three turns, this one first, on devices that show all of `paths`. Everyone is cut off first. */
export function turnsApart(turn, paths) {
  const { world, run, dice, machine } = turn
  const shows = ({ kernel }) => paths.every((path) => kernel.walk().some((entry) => entry.path === path))
  const others = desktops(world).filter((other) => other !== machine && shows(other))
  if (others.length === 0) skip()
  world.partition()
  const first = dice.below(others.length)
  const chosen = others.slice(first, first + 1 + dice.below(2))
  return [turn, ...chosen.map((other) => new Turn(run, other, dice))]
}

/** One device's refusal does not stop the others. */
export async function each(turns, act) {
  const done = []
  for (const [index, turn] of turns.entries()) {
    const result = await (async () => act(turn, index))().catch((error) => `(${turn.ordinary(error)})`)
    done.push(`${turn.machine.name} ${result}`)
  }
  return done.join(', ')
}

/** From store to store, once or twice. */
export async function hop(turn, path) {
  const tops = ['', ...sharedFolders(turn.machine).map((folder) => `${folder}/`)]
  const moves = []
  for (let left = 1 + turn.dice.below(2); left > 0; left--) {
    const to = turn.dice.pick(tops) + turn.dice.pick([...'abc'])
    moves.push(await turn.move(path, to))
    path = to
  }
  return moves.join(' and ')
}

export const CLASHES = {
  'connect everyone': [0, ({ world }) => world.partition(world.machines) ?? ''],
  'cross folders': [
    1,
    (turn) => {
      const ring = []
      const isApart = ({ path }) => ring.every((other) => !within(path, other) && !within(other, path))
      const fits = (entry) => isFolder(entry) && !within(entry.path, TRASH) && isApart(entry)
      while (ring.length < 2 || (ring.length < 3 && turn.entries.some(fits))) ring.push(turn.any(fits))
      const turns = turnsApart(turn, ring).slice(0, ring.length)
      return each(turns, (it, index) => it.move(ring[index], `${ring[(index + 1) % turns.length]}/in`))
    },
  ],
  'change one path': [
    2,
    (turn) => {
      const [path, target] = [turn.any(), turn.newPath()]
      const changes = [
        (it) => it.write(isFolder(it.kernel.stat(path)) ? `${path}/a` : path),
        (it) => `deletes ${it.remove(path)}`,
        (it) => it.move(path, it.newPath()),
        (it) => it.move(path, target),
        (it) => it.move(it.any(), path),
        ...(turn.machine.replica.stores.all().length > 1
          ? [(it) => hop(it, path), (it) => hop(it, path)]
          : []),
      ]
      return each(turnsApart(turn, [path]), (it) => it.dice.pick(changes)(it))
    },
  ],
}
