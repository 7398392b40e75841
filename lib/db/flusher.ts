import type { Cancel, Environment } from '../base/environment.js'
import { encodeChanges } from './changes.js'
import type { Backend } from './disk.js'
import type { FilePool } from './file-pool.js'
import type { Journal } from './journal.js'
import type { Overlay } from './overlay.js'
import { positionChange, type Position } from './position.js'

const DELAY_MS = 1000
const RETRY_MS = 5000
const MIB = 1024 * 1024
/**
 * Overlay weights at which a flush starts early, bulk callers wait, and every writer waits. They are low
 * because LMDB copies a page for each scattered key, and keeps the memory of its largest transaction.
 */
const START_WEIGHT = 4 * MIB
const BACKPRESSURE_WEIGHT = 8 * MIB
const BLOCK_WEIGHT = 16 * MIB

/** Moves the overlay into the backend and drops the journal behind it. Never call inside a change. */
export class Flusher {
  private running: Promise<void> | undefined
  private cancelTimer: Cancel | undefined
  private failing = false
  private stopped = false

  constructor(
    private readonly backend: Backend,
    private readonly overlay: Overlay,
    private readonly journal: Journal,
    private readonly pool: FilePool,
    private readonly env: Environment,
    private saved: Position,
  ) {}

  /** Call after each transaction. */
  schedule(): void {
    if (this.running || this.stopped || this.pool.failure || !this.behind) return
    if (this.overlay.weight >= START_WEIGHT && !this.failing) return this.start()
    this.cancelTimer ??= this.env.clock.after(this.failing ? RETRY_MS : DELAY_MS, () => this.start())
  }

  backpressure(): Promise<void> | undefined {
    return this.overlay.weight >= BACKPRESSURE_WEIGHT ? this.running : undefined
  }

  /** Flushes at once if the overlay is too heavy. This bounds memory even if callers ignore `backpressure`. */
  makeRoom(): void {
    if (this.overlay.weight >= BLOCK_WEIGHT) this.runSync()
  }

  runSync(): void {
    const { position, batch } = this.capture()
    this.pool.fsyncSync()
    this.backend.writeSync(batch)
    this.finish(position)
  }

  /** Flushes once more if it can. Otherwise the journal remains. */
  async stop(): Promise<void> {
    this.stopped = true
    this.clearTimer()
    await this.running
    if (this.behind) await this.attempt()
  }

  private get behind(): boolean {
    return this.journal.sequence > this.saved.sequence
  }

  private start(): void {
    this.clearTimer()
    if (!this.behind) return
    this.running = this.attempt().finally(() => {
      this.running = undefined
      this.schedule()
    })
  }

  private async attempt(): Promise<void> {
    try {
      const { position, batch } = this.capture()
      await this.pool.fsync()
      // `runSync` may have overtaken this flush, which would then put old values back.
      if (position.sequence <= this.saved.sequence) return
      await this.backend.write(batch)
      this.finish(position)
    } catch (error) {
      if (!this.failing && !this.pool.failure) {
        this.env.log.warn('A flush failed; its changes stay in the journal', error)
      }
      this.failing = true
    }
  }

  private capture(): { position: Position; batch: Buffer } {
    const position = this.journal.rotate()
    const changes = this.overlay.changes()
    changes.push(positionChange(position))
    return { position, batch: encodeChanges(changes) }
  }

  private finish(position: Position): void {
    this.failing = false
    if (position.sequence < this.saved.sequence) return
    this.saved = position
    this.overlay.trim(position.sequence)
    this.journal.release(position)
  }

  private clearTimer(): void {
    this.cancelTimer?.()
    this.cancelTimer = undefined
  }
}
