import type { Clock } from './environment.js'
import type { Transactions } from './jobs.js'

const SLICE_BYTES = 1024 * 1024
/** What an item costs, however few bytes it has. */
const ITEM_BYTES = 4096

/**
 * Long work calls this after each item, with the item's size. Every few milliseconds' worth of work it returns a
 * promise, which the work awaits so that other work has a turn. A size of `Infinity` always gives one.
 */
export type Pace = (bytes?: number) => Promise<void> | undefined

/**
 * Paces by counting work, not time, so that simulations repeat. A pause rejects once `signal` is aborted. Work
 * that writes passes `database`, and then also waits for backpressure.
 */
export function pacer(
  clock: Clock,
  signal: Pick<AbortSignal, 'throwIfAborted'>,
  database?: Pick<Transactions, 'backpressure'>,
): Pace {
  let spent = 0
  const pause = async (): Promise<void> => {
    spent = 0
    await database?.backpressure()
    await clock.pause()
    signal.throwIfAborted()
  }
  return (bytes = 0) => ((spent += ITEM_BYTES + bytes) < SLICE_BYTES ? undefined : pause())
}
