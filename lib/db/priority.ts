import { getPriority, setPriority } from 'node:os'

/** A thread that is this much nicer gets a tenth of a core that it has to share, so it is never starved. */
const STEPS = 10
const LOWEST = 19

/**
 * Lets the serving thread, and the programs that wait for it, go before a thread that is seldom waited for. On Linux
 * each thread has a priority of its own, and 0 is the caller.
 */
export function giveWay(thread = 0): void {
  try {
    setPriority(thread, Math.min(LOWEST, getPriority(thread) + STEPS))
  } catch {
    // Some sandboxes forbid it, and only speed is lost.
  }
}
