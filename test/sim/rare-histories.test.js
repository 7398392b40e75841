// Slow, so `scripts/test --quick` leaves it out.
import { readFileSync } from 'node:fs'
import t from 'tap'
import { parseHistory } from './history.js'
import { replay, reportOf } from './simulate.js'

/** A change of timing can turn a step or two into a refusal. If more go, the history is no longer the one saved. */
const LEAST_SHARE_APPLIED = 0.9

const text = readFileSync(new URL('rare-histories.txt', import.meta.url), 'utf8')
const [, ...entries] = text.trim().split('\n\n')

for (const entry of entries) {
  const [, purpose, steps, line] = /^# (.+)\n# (\d+) steps take effect\.\n(.+)$/.exec(entry) ?? []
  if (!line)
    throw new Error(`A saved history needs its purpose and its count of steps: ${entry.slice(0, 80)}`)
  const { seed, history } = parseHistory(line)
  t.test(`${purpose} (${seed})`, async (t) => {
    const result = await replay(seed, history)
    if (result.error) return t.fail(reportOf(seed, history, result))
    return t.ok(
      result.applied >= LEAST_SHARE_APPLIED * steps,
      `${result.applied} steps take effect, as ${steps} did`,
    )
  })
}
