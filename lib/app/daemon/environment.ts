import { randomBytes } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import { promisify } from 'node:util'
import { deflateRaw } from 'node:zlib'
import type { Environment, Log } from '../../base/environment.js'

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

const POOL_BYTES = 4096
let pool = Buffer.alloc(0)

/** Serves small requests from a pool. Each new file needs several, and asking the system for each one is slow. */
function random(bytes: number): Buffer {
  if (bytes > POOL_BYTES / 256) return randomBytes(bytes)
  if (pool.length < bytes) pool = randomBytes(POOL_BYTES)
  const drawn = pool.subarray(0, bytes)
  pool = pool.subarray(bytes)
  return drawn
}

/** With no `log`, nothing is logged. Offline commands keep none, because their result holds all that matters. */
export function realEnvironment(log: Log = { info() {}, warn() {} }): Environment {
  return {
    clock: { now: () => Date.now(), elapsed: () => performance.now(), after, pause: () => setImmediate() },
    random,
    log,
    deflate: promisify(deflateRaw),
  }
}
