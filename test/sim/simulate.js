/** Seeded runs: a random history with faults, then healing, then the demand that all is quiet, equal and there. */
import assert from 'node:assert/strict'
import { UserError } from '../../dist/base/errors.js'
import { TRASH, Turn } from './actions.js'
import { checkFsckIsClean, checkSameCommitsSameState, checkTree } from './checks.js'
import { INJECTED } from './faults.js'
import { ALL_ACTIONS, formatHistory, historyOf, isShared, isSolo } from './history.js'
import { desktops } from './inspect.js'
import { Ledger } from './ledger.js'
import { checkOneStoreEach } from './one-store.js'
import { checkOutcome } from './outcome.js'
import { Random } from './random.js'
import { Readers } from './readers.js'
import { checkStoresAgree, invite } from './sharing.js'
import './signature-memo.js'
import { checkPlans, Plan, soloWorld } from './solo.js'
import { World } from './world.js'

const YEAR_MS = 365 * 24 * 3600_000
const HEALING_FRAMES_PER_PAIR = 400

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

/** All that the actions and checks of one run have in common. */
function newRun(seed, world) {
  const ledger = new Ledger()
  const run = {
    world,
    ledger,
    readers: new Readers(world, ledger),
    plans: new Map(isSolo(seed) ? world.machines.map((machine) => [machine, new Plan(machine)]) : []),
    handles: [],
    /** By a store's commits: the state that they gave. */
    states: new Map(),
    /** Whether anyone's role has changed, or a user, device or server has gone. */
    rightsChanged: false,
    /** By machine: how often its clock has jumped. */
    jumps: new Map(),
    /** The machines whose history may have expired. */
    shortHistories: new Set(),
    /** The machines that have met a system error. */
    ranShort: new Set(),
    /** The machines with a flipped bit. */
    damaged: new Set(),
    /** What commands that nobody waited for have thrown, other than refusals. */
    surprises: [],
    expectRefusal: (error) => error instanceof UserError || isInjected(error) || run.surprises.push(error),
  }
  return run
}

const isInjected = (error) => String(error).includes(INJECTED)

function checkMachine(run, machine) {
  // A draft whose base has a flipped bit waits for a peer to mend it, and says so.
  const waitsForMending = (fault) =>
    run.damaged.has(machine) && /^cannot publish.*no connected device/.test(fault)
  machine.faults = machine.faults.filter((fault) => !isInjected(fault) && !waitsForMending(fault))
  checkTree(machine)
  checkSameCommitsSameState(machine, run.states)
}

async function finish(run) {
  const { world, readers } = run
  for (const { disk } of world.machines) disk.onOperation = () => {}
  for (const file of [...run.handles]) file.close()
  const framesBefore = world.wires.frames
  await world.heal()
  for (const machine of run.damaged) await machine.call('fsck', { repair: true })
  for (const machine of desktops(world)) {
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
  for (const machine of world.machines) await readers.checkPeers(machine)

  world.partition()
  await world.time.run(100)
  checkStoresAgree(world)
  checkPlans(run.plans)
  for (const machine of world.machines) {
    checkMachine(run, machine)
    checkOneStoreEach(machine)
    readers.checkDevice(machine)
  }
  await checkOutcome(run)
  for (const machine of world.machines) if (!run.damaged.has(machine)) await checkFsckIsClean(machine)
  if (run.surprises.length > 0) throw run.surprises[0]
}

/** Returns what was done, in words, how many steps took effect, and the error if a check failed. */
export async function replay(seed, history) {
  const story = []
  let applied = 0
  try {
    const world = await setUp(seed)
    const run = newRun(seed, world)
    const machines = desktops(world)
    for (const step of history) {
      const machine = machines[step.machine % machines.length]
      const line = story.push(`${world.time.now} ms ${machine.name}: ${step.action}`) - 1
      const turn = new Turn(run, machine, new Random(step.dice))
      try {
        story[line] += ` ${(await ALL_ACTIONS[step.action][1](turn)) ?? ''}`
        applied++
      } catch (error) {
        story[line] += ` (${turn.ordinary(error)})`
      }
      await world.time.run(step.thenMs)
      checkMachine(run, machine)
      run.readers.checkDevice(machine)
      turn.plan?.check(machine)
    }
    await finish(run)
    world.time.checkAssertions()
    const hasForgotten = world.machines.some(({ device, replica }) =>
      replica.stores.all().some((store) => device.snapshots.snapshotStore.forgets(store)),
    )
    return { story, applied, hasForgotten, frames: world.wires.frames, bytes: world.wires.bytes }
  } catch (error) {
    return { story, error }
  }
}

/** The start of a message, without the names and numbers that change as a history shrinks. */
const kindOf = ({ message }) =>
  message
    .split(/[:\n]/)[0]
    .replace(/\b[A-H]\b|\d+/g, '')
    .slice(0, 16)

/** Leaves out ever smaller runs of steps, and then single ones again, for as long as the history fails in the same way. */
async function shrink(seed, history, error) {
  const pass = async (size) => {
    for (let end = history.length; end > 0; end -= size) {
      const shorter = [...history.slice(0, Math.max(0, end - size)), ...history.slice(end)]
      const result = await replay(seed, shorter)
      if (result.error && kindOf(result.error) === kindOf(error)) history = shorter
    }
  }
  for (let size = Math.ceil(history.length / 2); size > 1; size = Math.ceil(size / 2)) await pass(size)
  for (let length = Infinity; history.length < length;) {
    length = history.length
    await pass(1)
  }
  return history
}

/** Undefined if the seed passes; otherwise a report with the seed, a shrunken history and the way to replay it. */
export async function simulate(seed, { shrinking = true, history = historyOf(seed), onFailure } = {}) {
  let result = await replay(seed, history)
  if (!result.error) return undefined
  onFailure?.(result.error)
  if (shrinking) {
    history = await shrink(seed, history.slice(0, result.story.length), result.error)
    result = await replay(seed, history)
  }
  return reportOf(seed, history, result)
}

export function reportOf(seed, history, result) {
  return [
    `Seed ${seed} failed. History:`,
    ...result.story.map((line) => `  ${line}`),
    result.error.stack,
    `To replay: node scripts/simulate.js --replay '${formatHistory(seed, history)}'`,
  ].join('\n')
}
