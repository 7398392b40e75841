import { setTimeout as sleep } from 'node:timers/promises'

/** Resolves when the work has ended, well or not, or when the time is up. */
export async function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  const ended = new AbortController()
  await Promise.race([work, sleep(ms, undefined, { signal: ended.signal })]).catch(() => {})
  ended.abort()
}

/**
 * Paces a loop that retries something. It waits a fraction of the time that the trouble has lasted, so a
 * short outage ends promptly and a long one costs little traffic.
 */
export class Backoff {
  private sinceMs = performance.now()
  private wake: (() => void) | null = null

  constructor(
    private readonly shortestMs: number,
    private readonly longestMs: number,
  ) {}

  wait(): Promise<void> {
    const ms = Math.min(this.longestMs, Math.max(this.shortestMs, (performance.now() - this.sinceMs) / 4))
    return new Promise((resolve) => {
      // The jitter keeps two devices that lost each other from dialling in step.
      const timer = setTimeout(resolve, ms * (0.75 + Math.random() / 4))
      this.wake = () => {
        clearTimeout(timer)
        resolve()
      }
    })
  }

  /** Starts afresh, and ends a wait in progress. */
  reset(): void {
    this.sinceMs = performance.now()
    this.wake?.()
  }
}

/** Makes an attempt soon, and then again and again at a `Backoff`'s pace, until it is stopped. */
export class Retry {
  readonly firstAttempt: Promise<void>
  private readonly backoff: Backoff
  private stopped = false

  constructor(shortestMs: number, longestMs: number, attempt: () => Promise<void>) {
    this.backoff = new Backoff(shortestMs, longestMs)
    this.firstAttempt = Promise.resolve().then(() => (this.stopped ? undefined : attempt()))
    void this.firstAttempt.then(async () => {
      while (!this.stopped) {
        await this.backoff.wait()
        if (!this.stopped) await attempt()
      }
    })
  }

  reset(): void {
    this.backoff.reset()
  }

  stop(): void {
    this.stopped = true
    this.backoff.reset()
  }
}

/** Makes `running` hold one entry for each wanted key and no others, by stopping and starting entries. */
export function runOnly<Key, Entry>(
  running: Map<Key, Entry>,
  wanted: readonly Key[],
  start: (key: Key) => Entry,
  stop: (entry: Entry) => unknown,
): void {
  const keys = new Set(wanted)
  for (const [key, entry] of running) if (!keys.has(key) && running.delete(key)) stop(entry)
  for (const key of wanted) if (!running.has(key)) running.set(key, start(key))
}
