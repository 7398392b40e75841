import { sleep, type Clock } from '../../base/environment.js'

/** A change of rate is noticed within this time, and no more than this much unused time is saved up. */
const SLICE_MS = 100

/** Spaces out content so that it keeps to a rate. Other messages never pass through it. */
export class Limiter {
  /** Bytes that have gone and are not yet paid for with time. */
  private debt = 0
  private settled = 0
  private queue: Promise<void> = Promise.resolve()

  /** `rate` gives bytes a second, or 0 for no limit. */
  constructor(
    private readonly clock: Clock,
    readonly rate: () => number,
  ) {}

  /** Resolves when `bytes` may go, first come first served. `waiting` is called now and then until it does. */
  take(bytes: number, waiting?: () => void): Promise<void> | undefined {
    if (this.rate() === 0) return undefined
    return (this.queue = this.queue.then(async () => {
      this.pay()
      this.debt += bytes
      for (let ms = this.pay(); ms > 0; ms = this.pay()) {
        waiting?.()
        await sleep(this.clock, Math.min(SLICE_MS, Math.ceil(ms)))
      }
    }))
  }

  /** Takes back the cost of bytes that were reserved and never came. */
  refund(bytes: number): void {
    if (this.rate() > 0) this.debt -= bytes
  }

  /** Lowers the debt by the time that has passed. Returns how long the rest will take. */
  private pay(): number {
    const [now, perMs] = [this.clock.elapsed(), this.rate() / 1000]
    this.debt = perMs === 0 ? 0 : Math.max(-perMs * SLICE_MS, this.debt - (now - this.settled) * perMs)
    this.settled = now
    return perMs === 0 ? 0 : this.debt / perMs
  }
}
