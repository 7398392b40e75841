import { randomBytes } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import type { Environment, Log } from '../model/environment.js'

/** Node runs a timer at once if it is set for longer than this. */
const LONGEST_TIMER_MS = 2 ** 31 - 1

function after(ms: number, run: () => void): () => void {
  let timer: NodeJS.Timeout
  const arm = (leftMs: number): void => {
    timer =
      leftMs > LONGEST_TIMER_MS
        ? setTimeout(arm, LONGEST_TIMER_MS, leftMs - LONGEST_TIMER_MS)
        : setTimeout(run, leftMs)
  }
  arm(ms)
  return () => clearTimeout(timer)
}

export function realEnvironment(log: Log): Environment {
  return {
    clock: { now: () => Date.now(), elapsed: () => performance.now(), after, pause: () => setImmediate() },
    random: (bytes) => randomBytes(bytes),
    log,
  }
}
