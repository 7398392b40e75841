import type { Cancel, Clock } from '../../base/environment.js'

/** Notices when a peer's oldest request is overdue. It counts as stalled even if it answers later requests. */
export class StallWatch {
  stalled = false
  /** Oldest first. */
  private readonly requests = new Set<{ readonly allowedMs: number }>()
  private cancel: Cancel | undefined

  /** `onStall` is called again and again for as long as the stall lasts. */
  constructor(
    private readonly clock: Clock,
    private readonly onStall: () => void,
  ) {}

  /** Watches one request. `allowedMs` counts from when every earlier request has ended. */
  async over<Reply>(reply: Promise<Reply>, allowedMs: number): Promise<Reply> {
    const request = { allowedMs }
    if (this.requests.add(request).size === 1) this.arm()
    try {
      return await reply
    } finally {
      const [oldest] = this.requests
      this.requests.delete(request)
      if (request === oldest) {
        this.stalled = false
        this.arm()
      }
    }
  }

  private arm(): void {
    const [oldest] = this.requests
    this.cancel?.()
    this.cancel =
      oldest &&
      this.clock.after(oldest.allowedMs, () => {
        this.stalled = true
        this.arm()
        this.onStall()
      })
  }
}
