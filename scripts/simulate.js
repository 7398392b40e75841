/**
 * Usage: node scripts/simulate.js [FIRST SEED] [HOW MANY] [--features A,B] [--no-shrink] [--first-failure | --keep-going]
 *        node scripts/simulate.js --replay HISTORY [--no-shrink]
 * A run stops after five failures. Without --features, each seed chooses its own.
 */
import { parseArgs } from 'node:util'
import { FEATURES, historyOf, parseHistory } from '../test/sim/history.js'
import { simulate } from '../test/sim/simulate.js'

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    features: { type: 'string' },
    replay: { type: 'string' },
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

const mostFailures = flags['keep-going'] ? Infinity : flags['first-failure'] ? 1 : 5
const started = Date.now()
let [passed, failed] = [0, 0]
for (let seed = first; seed < first + count && failed < mostFailures; seed++) {
  const history = saved ? saved.history : historyOf(seed, features)
  const report = await simulate(seed, { history, shrinking: !flags['no-shrink'] })
  if (report) console.log(`${report}\n`)
  if (report) failed++
  else passed++
}
console.log(
  `Seeds from ${first}: ${passed} passed, ${failed} failed, in ${Math.round((Date.now() - started) / 1000)} s`,
)
process.exitCode = failed > 0 ? 1 : 0
