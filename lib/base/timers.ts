import type { Cancel, Clock } from './environment.js'
import { isShortage } from './errors.js'

const RETRY_MS = 2000

/** Named timers that can all be stopped at once. Work that meets a shortage of descriptors or memory is run again. */
export class Timers {
  private readonly running = new Map<unknown, Cancel>()
  private stopped = false

  constructor(private readonly clock: Clock) {}

  /** Does nothing if a timer of that name is running already. */
  once(name: unknown, ms: number, run: () => void): void {
    if (this.stopped || this.running.has(name)) return
    const cancel = this.clock.after(ms, () => {
      this.running.delete(name)
      try {
        run()
      } catch (error) {
        if (!isShortage(error)) throw error
        this.once(name, RETRY_MS, run)
      }
    })
    this.running.set(name, cancel)
  }

  has(name: unknown): boolean {
    return this.running.has(name)
  }

  cancel(name: unknown): void {
    this.running.get(name)?.()
    this.running.delete(name)
  }

  stop(): void {
    this.stopped = true
    for (const cancel of this.running.values()) cancel()
    this.running.clear()
  }
}

export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.after(ms, resolve))
}
