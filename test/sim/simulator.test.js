import t from 'tap'
import { FEATURES, formatHistory, historyOf, parseHistory } from './history.js'
import { replay, simulate } from './simulate.js'

const SEEDS = Number(process.env.SIMULATOR_SEEDS ?? 90)

t.test('random histories with faults end quiet, equal, and with nothing lost or leaked', async (t) => {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const report = await simulate(seed)
    if (report) return t.fail(report)
  }
  return t.pass(`${SEEDS} seeds`)
})

t.test('a history replays exactly from the line that a failure prints', async (t) => {
  const history = historyOf(7, Object.keys(FEATURES))
  const read = parseHistory(formatHistory(7, history))
  const [first, second] = [await replay(7, history), await replay(read.seed, read.history)]
  t.ok(first.frames > 0)
  t.ok(first.hasForgotten, 'it gets as far as forgetting deleted files')
  t.strictSame(second, first)
})
