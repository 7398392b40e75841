import type { Clock } from '../../base/environment.js'

const STEP_BYTES = 1024 * 1024
/** What an item costs, whatever its size. */
const ITEM_BYTES = 4096

/** Awaited after each item of a long walk. Lets other work run now and then, and throws once it is called off. */
export type Breathe = (bytes?: number) => Promise<void> | undefined

export function breather(clock: Clock, signal: AbortSignal): Breathe {
  let spent = 0
  return (bytes = 0) => {
    if ((spent += ITEM_BYTES + bytes) < STEP_BYTES) return undefined
    spent = 0
    return clock.pause().then(() => signal.throwIfAborted())
  }
}

/** Runs work that is cut into steps, and lets other work run between them. */
export async function runSteps(steps: Iterable<void>, clock: Clock, signal: AbortSignal): Promise<void> {
  const iterator = steps[Symbol.iterator]()
  try {
    while (!iterator.next().done) {
      await clock.pause()
      signal.throwIfAborted()
    }
  } finally {
    iterator.return?.()
  }
}
