import t from 'tap'
import { clashingHistoryOf, historyOf, plainHistoryOf, replay, simulate } from './simulate.js'

const QUICK_SEEDS = 120
const RARE_SEEDS = [649, 824, 1050, 1704, 2920, 2950, 2967, 3048, 3235, 3409, 3806, 4020, 6388]
const RARE_SEEDS_WITH_CLASHES = [
  727, 978, 1518, 1996, 2346, 3540, 3884, 4020, 5147, 6188, 6559, 8969, 9414, 9682,
]
const RARE_FULL_SEEDS = [2450, 5400, 6266, 9236, 30484]

t.test('random histories with faults end quiet, equal, and with nothing lost', async (t) => {
  for (let seed = 1; seed <= QUICK_SEEDS; seed++) {
    const report = await simulate(seed)
    if (report) return t.fail(report)
  }
  return t.pass(`${QUICK_SEEDS} seeds`)
})

t.test('histories that reach rare states pass too', async (t) => {
  for (const seed of RARE_SEEDS)
    t.equal(await simulate(seed, { history: plainHistoryOf(seed) }), undefined, `seed ${seed}`)
})

t.test('so do those with clashes', async (t) => {
  for (const seed of RARE_SEEDS_WITH_CLASHES)
    t.equal(await simulate(seed, { history: clashingHistoryOf(seed) }), undefined, `seed ${seed}`)
})

t.test('so do those with every kind of action', async (t) => {
  for (const seed of RARE_FULL_SEEDS) t.equal(await simulate(seed), undefined, `seed ${seed}`)
})

t.test('a seed replays exactly', async (t) => {
  const [first, second] = [await replay(7, historyOf(7)), await replay(7, historyOf(7))]
  t.ok(first.frames > 0)
  t.strictSame(second, first)
})
