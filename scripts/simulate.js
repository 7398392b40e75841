/** Usage: node scripts/simulate.js [FIRST SEED] [HOW MANY] [--no-shrink] [--first-failure]. Stops after five failures. */
import { simulate } from '../test/sim/simulate.js'

const [first = 1, count = 100] = process.argv.slice(2).map(Number).filter(Number.isInteger)
const shrinking = !process.argv.includes('--no-shrink')
const mostFailures = process.argv.includes('--first-failure') ? 1 : 5
const started = Date.now()
let [passed, failed] = [0, 0]
for (let seed = first; seed < first + count && failed < mostFailures; seed++) {
  const report = await simulate(seed, { shrinking })
  if (report) console.log(`${report}\n`)
  if (report) failed++
  else passed++
}
console.log(
  `Seeds from ${first}: ${passed} passed, ${failed} failed, in ${Math.round((Date.now() - started) / 1000)} s`,
)
process.exitCode = failed > 0 ? 1 : 0
