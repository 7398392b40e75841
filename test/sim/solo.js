/**
 * Each device works only in folders of its own, one in each store. No two changes conflict, so whatever the network
 * does, one outcome alone is right: no move is undone, and nothing deleted comes back.
 */
import assert from 'node:assert/strict'
import { skip } from './actions.js'
import { isFolder } from './kernel.js'
import { invite, sharedFolders, userOf } from './sharing.js'
import { pathOf, World } from './world.js'

const SHARES = ['s', 't']
const MAX_MACHINES = 3
const MAX_DEPTH = 5

const within = (path, folder) => `${path}/`.startsWith(`${folder}/`)
const topsOf = (machine) => [machine.name, ...sharedFolders(machine).map((it) => `${it}/${machine.name}`)]

/** What one device's folders must hold. */
export class Plan {
  /** By path: a file's size, or null for a folder. */
  tree = new Map()
  #names = 0

  constructor(machine) {
    this.tops = topsOf(machine)
  }

  paths(test = () => true) {
    return [...this.tree].filter(([, size]) => test(size)).map(([path]) => path)
  }

  /** An unused name, as often at the top of a store as in a folder beneath. */
  newPath(dice) {
    const folders = this.paths((size) => size === null).filter((path) => pathOf(path).length < MAX_DEPTH)
    return `${dice.pick(dice.pick([this.tops, [...this.tops, ...folders]]))}/n${++this.#names}`
  }

  /** Without `to`, it was deleted. */
  moved(from, to) {
    for (const [path, size] of [...this.tree].filter(([path]) => within(path, from))) {
      this.tree.delete(path)
      if (to) this.tree.set(to + path.slice(from.length), size)
    }
  }

  /** `tops` are those that the machine is to show. */
  check({ name, kernel }, tops = this.tops) {
    const found = tops
      .flatMap((top) => kernel.walk(top))
      .map((it) => [it.path, isFolder(it) ? null : it.size])
    const expected = [...this.tree].filter(([path]) => tops.some((top) => within(path, top)))
    assert.deepEqual(Object.fromEntries(found), Object.fromEntries(expected), `${name} shows another tree`)
  }
}

/** One user's devices with two shared folders. The last machine may be a guest who edits one of them, or both. */
export async function soloWorld(seed, allNames, skews, random) {
  const names = allNames.slice(0, MAX_MACHINES)
  const guestOf = random.pick([[], [], ['s'], SHARES])
  const world = await World.linked(seed, guestOf.length > 0 ? names.slice(0, -1) : names, skews)
  const [host] = world.machines
  const guest = guestOf.length > 0 && (await world.add(names.at(-1), skews[names.at(-1)]))
  for (const path of SHARES) {
    host.kernel.mkdir(path)
    if (guestOf.includes(path)) await invite(world, host, path, guest, 'editor')
    else await host.call('share', { path })
  }
  await world.heal()
  for (const machine of world.machines) for (const top of topsOf(machine)) machine.kernel.mkdir(top)
  await world.heal()
  return world
}

/** Once all is quiet, each device shows the work of every other in the stores that they have in common. */
export function checkPlans(plans) {
  for (const [worker, plan] of plans) {
    for (const machine of plans.keys()) {
      const shares = sharedFolders(machine)
      const shows = (top) => userOf(machine) === userOf(worker) || shares.includes(pathOf(top)[0])
      plan.check(machine, plan.tops.filter(shows))
    }
  }
}

function write(turn, path) {
  const size = turn.ledger.fresh(turn.dice.below(25) === 0)
  turn.plan.tree.set(path, size)
  return turn.write(path, size)
}

function fillFolder(turn) {
  const path = turn.plan.newPath(turn.dice)
  turn.kernel.mkdir(path)
  turn.plan.tree.set(path, null)
  const files = ['a', 'b', 'c'].slice(turn.dice.below(4))
  return [path, ...files.map((name) => write(turn, `${path}/${name}`))].join(', ')
}

const any = ({ plan, dice }, test) => dice.pick(plan.paths(test))
const anyFolder = (turn) => any(turn, (size) => size === null)

/** Undefined if there is nothing to move, or the place that was drawn lies within it. */
function destination({ plan, dice }, from) {
  const to = plan.newPath(dice)
  return from && !within(to, from) ? to : undefined
}

async function move(turn, from) {
  const to = destination(turn, from)
  if (!to) return undefined
  const done = await turn.move(from, to)
  turn.plan.moved(from, to)
  return done
}

function remove(turn, path) {
  if (!path) return undefined
  turn.plan.moved(path)
  return `deletes ${turn.remove(path)}`
}

const CHANGES = [
  fillFolder,
  (turn) => write(turn, any(turn, (size) => size !== null) ?? turn.plan.newPath(turn.dice)),
  (turn) => remove(turn, any(turn)),
  (turn) => move(turn, any(turn)),
  (turn) => move(turn, anyFolder(turn)),
  (turn) => move(turn, anyFolder(turn)),
]

/** Nothing here may be refused, so no error counts as an ordinary one. */
async function work(turn) {
  const done = []
  try {
    for (let left = 1 + turn.dice.below(6); left > 0; left--) {
      done.push(await turn.dice.pick(turn.plan.tree.size > 0 ? CHANGES : [fillFolder])(turn))
      await turn.dawdle()
    }
  } catch (cause) {
    throw new Error(`${cause.message}, after: ${done.join('; ')}`, { cause })
  }
  return done.filter(Boolean).join('; ')
}

/** The move never returns, so it may have happened or not, but not in part. */
async function crashInMove(turn) {
  const { machine, kernel, plan } = turn
  const from = anyFolder(turn)
  const to = destination(turn, from) ?? skip()
  kernel.rename(from, to)?.catch(() => undefined)
  await machine.crash()
  if (machine.kernel.stat(to)) plan.moved(from, to)
  return `${from} to ${to}`
}

export const SOLO_ACTIONS = {
  work: [30, work],
  'crash in a move': [3, crashInMove],
}
