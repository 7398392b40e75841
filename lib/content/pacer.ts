import type { Clock } from '../base/environment.js'
import type { Database } from '../db/database.js'

const SLICE_BYTES = 1024 * 1024
/** What a step costs however few bytes it handles. */
const STEP_BYTES = 4096

/** Cuts long work into slices of a few milliseconds. It counts work, not time, so that simulations repeat. */
export class Pacer {
  private spentBytes = 0

  constructor(
    private readonly clock: Clock,
    private readonly database: Database,
    private readonly checkOpen: () => void,
  ) {}

  /** Counts one step. True when it is time to await `pause`. */
  spend(bytes = 0): boolean {
    this.spentBytes += STEP_BYTES + bytes
    return this.spentBytes >= SLICE_BYTES
  }

  async pause(): Promise<void> {
    this.spentBytes = 0
    await this.database.backpressure()
    await this.clock.pause()
    this.checkOpen()
  }
}
