import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

/** How many times longer a wait may last on a machine that is busy throughout. */
const MOST_STRETCH = 6

/** For how long some task has been waiting for a processor or a disk, where the kernel says. */
function stalledMs() {
  try {
    const totals = ['cpu', 'io'].map(
      (it) => /total=(\d+)/.exec(readFileSync(`/proc/pressure/${it}`, 'utf8'))[1],
    )
    return totals.reduce((sum, microseconds) => sum + microseconds / 1000, 0)
  } catch {
    return 0
  }
}

/**
 * Resolves to the condition's first truthy value. A condition that throws does not hold yet. It is polled, so it
 * must go on holding once it does. Time for which the machine was overloaded does not count against `seconds`.
 */
export async function until(condition, { seconds = 30 } = {}) {
  const [started, stalled] = [performance.now(), stalledMs()]
  const isLate = () => {
    const elapsed = performance.now() - started
    return (
      elapsed > seconds * 1000 &&
      Math.max(elapsed - (stalledMs() - stalled), elapsed / MOST_STRETCH) > seconds * 1000
    )
  }
  for (;;) {
    const last = isLate()
    const began = performance.now()
    let cause
    try {
      const value = await condition()
      if (value) return value
    } catch (error) {
      cause = error
    }
    if (last) throw new Error(`Not so after ${seconds} s: ${condition}`, { cause })
    // A costly check must leave time for what it waits for.
    await sleep(Math.min(500, Math.max(20, performance.now() - began)))
  }
}
