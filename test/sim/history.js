/** A history is a list of steps, drawn from a seed. It can be written as one line, and read back. */
import { ACTIONS } from './actions.js'
import { CLASHES } from './clashes.js'
import { DEPARTURES } from './departures.js'
import { ON_DEMAND, OPEN_FILES, PARTIAL_WRITES } from './editing.js'
import { FLIPPED_CONTENT, FLIPPED_RECORDS, SYSTEM_ERRORS } from './faults.js'
import { HALVES } from './halves.js'
import { CLOCKS, RESTORES } from './past.js'
import { Random } from './random.js'
import { REVERTS } from './reverts.js'
import { SERVERS } from './servers.js'
import { SHARING_ACTIONS } from './sharing.js'
import { SOLO_ACTIONS } from './solo.js'

/** Groups of actions. Each seed switches on a few, so that their actions meet often (swarm testing). */
export const FEATURES = {
  'partial-writes': PARTIAL_WRITES,
  'open-files': OPEN_FILES,
  'on-demand': ON_DEMAND,
  departures: DEPARTURES,
  restores: RESTORES,
  servers: SERVERS,
  clocks: CLOCKS,
  'system-errors': SYSTEM_ERRORS,
  'flipped-content': FLIPPED_CONTENT,
  'flipped-records': FLIPPED_RECORDS,
  reverts: REVERTS,
}

export const ALL_ACTIONS = Object.assign(
  { ...ACTIONS, ...SHARING_ACTIONS, ...CLASHES, ...HALVES, ...SOLO_ACTIONS },
  ...Object.values(FEATURES),
)

/** Every number of machines from one to eight divides this. */
const MACHINE_NUMBERS = 840

/** Even seeds have several users, who share folders. Odd ones have one. */
export const isShared = (seed) => seed % 2 === 0
/** In these, each device keeps to folders of its own. */
export const isSolo = (seed) => seed % 8 === 5

function stepsFrom(kinds, random) {
  const deck = kinds.flatMap(([name, [weight]]) => Array(weight).fill(name))
  return () => ({
    action: random.pick(deck),
    machine: random.below(MACHINE_NUMBERS),
    dice: random.next(),
    thenMs: random.pick([0, 0, 1, 10, 30, 100, 100, 300, 1000, 15_000]),
  })
}

/** What devices do each on their own. */
function plainHistoryOf(seed) {
  const random = new Random(`history ${seed}`)
  // Each run leaves some kinds of action out, which makes the others meet more often.
  const kinds = Object.entries({ ...ACTIONS, ...(isShared(seed) && SHARING_ACTIONS) }).filter(
    ([name]) => name === 'create' || random.below(5) > 0,
  )
  return Array.from({ length: 15 + random.below(60) }, stepsFrom(kinds, random))
}

/** With clashes put in, each after a moment together so that the devices have something in common. */
function clashingHistoryOf(seed) {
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

/** With moves from store to store put in, of which a device may hear one half long before the other. */
function migratingHistoryOf(seed) {
  const random = new Random(`halves ${seed}`)
  const half = stepsFrom(Object.entries(HALVES), random)
  const oneIn = isShared(seed) ? random.pick([Infinity, 8, 3]) : Infinity
  return clashingHistoryOf(seed).flatMap((step) => (random.below(oneIn) === 0 ? [half(), step] : step))
}

function featuresOf(seed) {
  const random = new Random(`features ${seed}`)
  const oneIn = random.pick([8, 4, 4, 2])
  return Object.keys(FEATURES).filter(() => random.below(oneIn) === 0)
}

/** Each layer draws from a stream of its own, so the histories beneath it stay as they are. */
export function historyOf(seed, features = featuresOf(seed)) {
  if (isSolo(seed)) return soloHistoryOf(seed)
  const random = new Random(`steps of features ${seed}`)
  const draws = features.map((name) => stepsFrom(Object.entries(FEATURES[name]), random))
  return migratingHistoryOf(seed).flatMap((step) =>
    random.below(draws.length + 5) < draws.length ? [step, random.pick(draws)()] : step,
  )
}

export function formatHistory(seed, history) {
  const steps = history.map(({ action, machine, dice, thenMs }) => [action, machine, dice, thenMs].join())
  return `${seed}: ${steps.join('; ')}`
}

export function parseHistory(line) {
  const [, seed, steps] = /^(\d+): ?(.*)$/.exec(line.trim()) ?? []
  if (!seed) throw new Error(`A history begins with its seed and a colon: ${line}`)
  const history = steps
    .split('; ')
    .filter(Boolean)
    .map((step) => {
      const [action, ...numbers] = step.split(',')
      const [machine, dice, thenMs] = numbers.map(Number)
      if (!ALL_ACTIONS[action] || !(thenMs >= 0)) throw new Error(`This is no step of a history: ${step}`)
      return { action, machine, dice, thenMs }
    })
  return { seed: Number(seed), history }
}
