import { readFileSync } from 'node:fs'
import t from 'tap'
import { FEATURES, formatHistory, historyOf, parseHistory } from './history.js'
import { replay, simulate } from './simulate.js'

const QUICK_SEEDS = 90

t.test('random histories with faults end quiet, equal, and with nothing lost or leaked', async (t) => {
  for (let seed = 1; seed <= QUICK_SEEDS; seed++) {
    const report = await simulate(seed)
    if (report) return t.fail(report)
  }
  return t.pass(`${QUICK_SEEDS} seeds`)
})

t.test('saved histories that reach rare states pass too', async (t) => {
  const lines = readFileSync(new URL('rare-histories.txt', import.meta.url), 'utf8')
    .trim()
    .split('\n')
  for (const { seed, history } of lines.map(parseHistory))
    t.equal(await simulate(seed, { history }), undefined, `seed ${seed}`)
})

t.test('a history replays exactly from the line that a failure prints', async (t) => {
  const history = historyOf(7, Object.keys(FEATURES))
  const read = parseHistory(formatHistory(7, history))
  const [first, second] = [await replay(7, history), await replay(read.seed, read.history)]
  t.ok(first.frames > 0)
  t.strictSame(second, first)
})
