import { setTimeout as sleep } from 'node:timers/promises'

/** Resolves to the condition's first truthy value. A condition that throws does not hold yet. */
export async function until(condition, { seconds = 30 } = {}) {
  const deadline = performance.now() + seconds * 1000
  for (;;) {
    let cause
    try {
      const value = await condition()
      if (value) return value
    } catch (error) {
      cause = error
    }
    if (performance.now() > deadline) throw new Error(`Not so after ${seconds} s: ${condition}`, { cause })
    await sleep(20)
  }
}
