/** Seeded runs: a random history with faults, then healing, then the demand that all is quiet, equal and there. */
import assert from 'node:assert/strict'
import { UserError } from '../../dist/model/errors.js'
import { ACTIONS, TRASH, Turn } from './actions.js'
import {
  checkContents,
  checkNothingLost,
  checkOneStoreEach,
  checkSameCommitsSameState,
  checkTree,
  outline,
} from './checks.js'
import { CLASHES } from './clashes.js'
import { HALVES } from './halves.js'
import { Ledger } from './ledger.js'
import { Random } from './random.js'
import { checkStoresAgree, invite, SHARING_ACTIONS, userOf } from './sharing.js'
import { checkPlans, Plan, SOLO_ACTIONS, soloWorld } from './solo.js'
import { World } from './world.js'

const YEAR_MS = 365 * 24 * 3600_000
const HEALING_FRAMES_PER_PAIR = 400

const ALL_ACTIONS = { ...ACTIONS, ...SHARING_ACTIONS, ...CLASHES, ...HALVES, ...SOLO_ACTIONS }

/** Even seeds have several users, who share folders. Odd ones have one. */
const isShared = (seed) => seed % 2 === 0
/** In these, each device keeps to folders of its own. */
const isSolo = (seed) => seed % 8 === 5

function stepsFrom(kinds, random) {
  const deck = kinds.flatMap(([name, [weight]]) => Array(weight).fill(name))
  return () => ({
    action: random.pick(deck),
    machine: random.next(),
    dice: random.next(),
    thenMs: random.pick([0, 0, 1, 10, 30, 100, 100, 300, 1000, 15_000]),
  })
}

/** What devices do each on their own. */
export function plainHistoryOf(seed) {
  const random = new Random(`history ${seed}`)
  // Each run leaves some kinds of action out, which makes the others meet more often.
  const kinds = Object.entries({ ...ACTIONS, ...(isShared(seed) && SHARING_ACTIONS) }).filter(
    ([name]) => name === 'create' || random.below(5) > 0,
  )
  return Array.from({ length: 15 + random.below(60) }, stepsFrom(kinds, random))
}

/** With clashes put in, each after a moment together so that the devices have something in common. */
export function clashingHistoryOf(seed) {
  const random = new Random(`clashes ${seed}`)
  const clash = stepsFrom(Object.entries(CLASHES), random)
  const oneIn = random.pick([Infinity, 20, 8])
  const together = () => ({ ...clash(), action: 'connect everyone', thenMs: random.pick([100, 3000]) })
  return plainHistoryOf(seed).flatMap((step) =>
    random.below(oneIn) === 0 ? [step, together(), clash()] : step,
  )
}

/** Work that never conflicts, among faults that lose nothing. */
function soloHistoryOf(seed) {
  const random = new Random(`solo ${seed}`)
  const faults = ['crash', 'partition', 'connect', 'lose frames', 'expire history']
  const kinds = [
    ...Object.entries(SOLO_ACTIONS),
    ['hold back a store', [8]],
    ['connect everyone', [5]],
    ...faults.filter(() => random.below(3) > 0).map((name) => [name, [2]]),
  ]
  return Array.from({ length: 10 + random.below(15) }, stepsFrom(kinds, random))
}

/** Each layer draws from a stream of its own, so the histories beneath it stay as they are. */
export function historyOf(seed) {
  if (isSolo(seed)) return soloHistoryOf(seed)
  const random = new Random(`halves ${seed}`)
  const half = stepsFrom(Object.entries(HALVES), random)
  const oneIn = isShared(seed) ? random.pick([Infinity, 8, 3]) : Infinity
  return clashingHistoryOf(seed).flatMap((step) => (random.below(oneIn) === 0 ? [half(), step] : step))
}

/** Two or three users, and two shared folders to begin with. */
async function sharingWorld(seed, names, skews, random) {
  const world = new World(seed)
  for (const name of names) await world.add(name, skews[name])
  const founders = world.machines.slice(0, 2 + random.below(2))
  for (const machine of world.machines.slice(founders.length))
    await world.link(random.pick(founders), machine)
  for (const path of ['s', 't']) {
    const host = random.pick(founders)
    host.kernel.mkdir(path)
    for (const guest of founders.filter((it) => it !== host && random.below(5) > 0)) {
      await invite(world, host, path, guest, random.pick(['viewer', 'editor', 'editor', 'owner', 'owner']))
    }
  }
  await world.heal()
  return world
}

async function setUp(seed) {
  const random = new Random(`world ${seed}`)
  const names = [...'ABCDEFGH'].slice(0, random.pick([...Array(14).fill(3), 4, 4, 4, 4, 5, 5, 6, 7, 8]))
  const skews = Object.fromEntries(names.map((name) => [name, random.pick([0, 0, 0, -9, 7]) * YEAR_MS]))
  const build = isSolo(seed) ? soloWorld : isShared(seed) ? sharingWorld : World.linked
  const world = await build(seed, names, skews, random)
  world.wires.maxDelayMs = random.pick([2, 20, 300])
  world.wires.repeatOneIn = random.pick([Infinity, 10])
  return world
}

async function finish(run) {
  const { world, ledger, handles } = run
  for (const { kernel, handle } of handles) {
    if (world.machines.some((machine) => machine.kernel === kernel)) kernel.fs.release(handle)
  }
  const framesBefore = world.wires.frames
  await world.heal()
  for (const machine of world.machines) {
    await machine.call('admit', { path: '' })
    await machine.call('pin', { path: '' })
    // What is in a file manager's trash is on one device alone, so it is taken out for the comparison.
    if (machine.kernel.stat(TRASH))
      await world.time.finish(machine.kernel.rename(TRASH, `out of ${machine.name}`))
  }
  await world.quiet()
  const pairs = world.machines.length ** 2
  assert.ok(
    world.wires.frames - framesBefore < pairs * HEALING_FRAMES_PER_PAIR,
    'healing took too many messages',
  )

  world.partition()
  await world.time.run(100)
  checkStoresAgree(world)
  checkPlans(run.plans)
  const [sizes, outlines] = [[], new Map()]
  for (const machine of world.machines) {
    checkTree(machine)
    checkSameCommitsSameState(machine, run.states)
    // Someone who loses their rights may take with them content that nobody else had fetched yet.
    const tree = await machine.tree({ partly: run.rightsChanged })
    sizes.push(...checkContents(machine, tree))
    if (run.rightsChanged) continue
    checkOneStoreEach(machine)
    assert.ok(
      machine.api.status().stores.every(({ missingFiles }) => missingFiles === 0),
      `${machine.name} lacks files`,
    )
    const [name, first] = outlines.get(userOf(machine)) ?? [machine.name, outline(tree)]
    assert.deepEqual(outline(tree), first, `${machine.name} differs from ${name}`)
    outlines.set(userOf(machine), [name, first])
  }
  checkNothingLost(ledger, sizes)
}

/** Returns what was done, in words, and the error if a check failed. */
export async function replay(seed, history) {
  const story = []
  try {
    const world = await setUp(seed)
    const surprises = []
    const expectRefusal = (error) => error instanceof UserError || surprises.push(error)
    const plans = new Map(isSolo(seed) ? world.machines.map((machine) => [machine, new Plan(machine)]) : [])
    const run = { world, ledger: new Ledger(), handles: [], states: new Map(), plans, expectRefusal }
    for (const step of history) {
      const machine = world.machines[step.machine % world.machines.length]
      const line = story.push(`${world.time.now} ms ${machine.name}: ${step.action}`) - 1
      const turn = new Turn(run, machine, new Random(step.dice))
      try {
        story[line] += ` ${await ALL_ACTIONS[step.action][1](turn)}`
      } catch (error) {
        // A file can be open in a shared folder that the user has just left.
        const left = run.rightsChanged && step.action === 'write to an open file' && error.code === 'ESTALE'
        story[line] += ` (${left ? error.code : turn.ordinary(error)})`
      }
      await world.time.run(step.thenMs)
      checkTree(machine)
      checkSameCommitsSameState(machine, run.states)
      turn.plan?.check(machine)
    }
    await finish(run)
    if (surprises.length > 0) throw surprises[0]
    return { story, frames: world.wires.frames, bytes: world.wires.bytes }
  } catch (error) {
    return { story, error }
  }
}

/** Leaves out ever smaller runs of steps for as long as the history still fails. */
async function shrink(seed, history) {
  for (let size = Math.ceil(history.length / 2); size > 0; size = size === 1 ? 0 : Math.ceil(size / 2)) {
    for (let start = history.length - size; start >= 0; start -= size) {
      const shorter = history.toSpliced(start, size)
      if ((await replay(seed, shorter)).error) history = shorter
    }
  }
  return history
}

/** Undefined if the seed passes; otherwise a report with the seed and a shrunken history. */
export async function simulate(seed, { shrinking = true, history = historyOf(seed) } = {}) {
  let result = await replay(seed, history)
  if (!result.error) return undefined
  if (shrinking) result = await replay(seed, await shrink(seed, history))
  return [
    `Seed ${seed} failed. History:`,
    ...result.story.map((line) => `  ${line}`),
    result.error.stack,
  ].join('\n')
}
