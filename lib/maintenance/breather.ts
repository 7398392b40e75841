import type { Clock } from '../model/environment.js'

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
