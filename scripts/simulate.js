/**
 * Usage: node scripts/simulate.js [FIRST SEED] [HOW MANY] [--features A,B] [--jobs N] [--no-shrink]
 *                                 [--first-failure | --keep-going]
 *        node scripts/simulate.js --replay HISTORY [--no-shrink]
 * A run stops after five failures. Without --features, each seed chooses its own.
 */
import { parseArgs } from 'node:util'
import { FEATURES, historyOf, parseHistory } from '../test/sim/history.js'
import { SeedRunner } from '../test/sim/seed-runner.js'

const PROGRESS_MS = 30_000

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    features: { type: 'string' },
    replay: { type: 'string' },
    jobs: { type: 'string', default: '1' },
    'no-shrink': { type: 'boolean' },
    'first-failure': { type: 'boolean' },
    'keep-going': { type: 'boolean' },
  },
})
const features = flags.features?.split(',').filter(Boolean)
const unknown = features?.find((name) => !FEATURES[name])
if (unknown)
  throw new Error(`There is no feature "${unknown}". There are: ${Object.keys(FEATURES).join(', ')}`)
const saved = flags.replay && parseHistory(flags.replay)
const [first = 1, count = 100] = saved ? [saved.seed, 1] : positionals.map(Number)
if (![first, count].every(Number.isInteger)) throw new Error('The seed and the count must be whole numbers')
const jobs = Number(flags.jobs)
if (!Number.isInteger(jobs) || jobs < 1) throw new Error('--jobs must be a whole number above 0')

const mostFailures = flags['keep-going'] ? Infinity : flags['first-failure'] ? 1 : 5
const started = Date.now()
const failures = []
let [next, passed] = [first, 0]

const summary = () =>
  `Seeds from ${first}: ${passed} passed, ${failures.length} failed, in ${Math.round((Date.now() - started) / 1000)} s`

async function work() {
  const runner = new SeedRunner()
  while (next < first + count && failures.length < mostFailures) {
    const seed = next++
    const history = saved ? saved.history : historyOf(seed, features)
    const failure = await runner.run(seed, history)
    if (!failure) {
      passed++
      continue
    }
    failures.push(seed)
    console.log(`FAILED ${seed}: ${failure.headline}`)
    const shrunk = flags['no-shrink'] ? undefined : await runner.run(seed, history, { shrinking: true })
    console.log(`${(shrunk ?? failure).report}\n`)
  }
  runner.close()
}

setInterval(() => console.error(`${summary()}, so far`), PROGRESS_MS).unref()
await Promise.all(Array.from({ length: Math.min(jobs, count) }, work))
if (failures.length > 0) console.log(`Failed seeds: ${failures.sort((a, b) => a - b).join(' ')}`)
console.log(summary())
process.exitCode = failures.length > 0 ? 1 : 0
