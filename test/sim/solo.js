/**
 * Each device works only in folders of its own, one in each store. No two changes conflict, so whatever the network
 * does, one outcome alone is right: no move is undone, and nothing deleted comes back.
 */
import assert from 'node:assert/strict'
import { skip } from './actions.js'
import { holdBack } from './halves.js'
import { userOf, within } from './inspect.js'
import { isFolder } from './kernel.js'
import { invite, sharedFolders } from './sharing.js'
import { pathOf, World } from './world.js'

const SHARES = ['s', 't']
const MAX_MACHINES = 3
const MAX_DEPTH = 5

const topsOf = (machine) => [machine.name, ...sharedFolders(machine).map((it) => `${it}/${machine.name}`)]

/** What one device's folders must hold. */
export class Plan {
  /** By path: a file's size, or null for a folder. */
  tree = new Map()
  #names = 0

  constructor(machine) {
    this.tops = topsOf(machine)
  }

  paths() {
    return [...this.tree.keys()]
  }

  folders() {
    return this.paths().filter((path) => this.tree.get(path) === null)
  }

  newName() {
    return `n${++this.#names}`
  }

  /** An unused name, as often at the top of a store as in a folder beneath. */
  newPath(dice) {
    const folders = this.folders().filter((path) => pathOf(path).length < MAX_DEPTH)
    return `${dice.pick(dice.pick([this.tops, [...this.tops, ...folders]]))}/${this.newName()}`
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

async function fillFolder(turn, path = turn.plan.newPath(turn.dice)) {
  turn.kernel.mkdir(path)
  turn.plan.tree.set(path, null)
  const files = ['a', 'b', 'c'].slice(turn.dice.below(3))
  const done = [path]
  for (const name of files) done.push(await write(turn, `${path}/${name}`))
  return done.join(', ')
}

/** Undefined if the place that was drawn lies within `from`. */
function destination({ plan, dice }, from) {
  const to = plan.newPath(dice)
  return within(to, from) ? undefined : to
}

async function move(turn, from, to) {
  const done = await turn.move(from, to)
  turn.plan.moved(from, to)
  return done
}

function change(turn, path) {
  const { plan, dice } = turn
  const to = dice.below(2) === 0 && destination(turn, path)
  if (to) return move(turn, path, to)
  if (dice.below(3) === 0)
    return plan.tree.get(path) ? write(turn, path) : fillFolder(turn, `${path}/${plan.newName()}`)
  plan.moved(path)
  return `deletes ${turn.remove(path)}`
}

/** Moves a folder on and on, and between the moves changes what it holds. */
async function chain(turn, folder, done) {
  const { plan, dice } = turn
  for (let left = 2 + dice.below(4); left > 0 && plan.tree.has(folder); left--) {
    const to = dice.below(2) === 0 && destination(turn, folder)
    const inside = dice.pick(plan.paths().filter((path) => path.startsWith(`${folder}/`)))
    done.push(await (to ? move(turn, folder, to) : change(turn, inside ?? folder)))
    folder = to || folder
    await turn.dawdle()
  }
}

/** Often another device is kept from hearing of the store where the chain begins. */
async function work(turn) {
  const { machine, plan, dice, world } = turn
  const done = []
  try {
    if (plan.folders().length === 0 || dice.below(3) === 0) {
      done.push(await fillFolder(turn))
      await world.time.run(dice.pick([0, 3000, 3000]))
    }
    const folder = dice.pick(plan.folders())
    const { stores } = machine.api.status()
    const source = stores.find(({ path }) => within(folder, path)) ?? stores[0]
    if (dice.below(2) === 0) done.push(`holds back ${holdBack(turn, turn.other(), source)}`)
    await chain(turn, folder, done)
  } catch (cause) {
    // Nothing here may be refused, so no error counts as an ordinary one.
    throw new Error(`${cause.message}, after: ${done.join('; ')}`, { cause })
  }
  return done.join('; ')
}

/** The move never returns, so it may have happened or not, but not in part. */
async function crashInMove(turn) {
  const { machine, kernel, plan } = turn
  const from = turn.dice.pick(plan.folders()) ?? skip()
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
