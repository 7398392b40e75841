import type { Cancel, Environment } from '../base/environment.js'
import { decodeChanges, encodeChanges, type Change } from './changes.js'
import type { Backend, Directory } from './disk.js'
import type { FilePool } from './file-pool.js'
import { Journal } from './journal.js'
import { Overlay } from './overlay.js'
import { positionChange, type Position } from './position.js'
import { keepAside, planRecovery, type Recovery } from './recovery.js'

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

/**
 * Carries transactions to the disk: replays the last run's journal, then journals and flushes. A flush moves the
 * overlay into the backend and drops the journal behind it, and never begins while a transaction has changes.
 */
export class WritePath {
  readonly overlay: Overlay
  private readonly journal: Journal
  private unsettled: Omit<Recovery, 'transactions'> | undefined
  private flushing: Promise<void> | undefined
  private cancelTimer: Cancel | undefined
  private failing = false
  private closed = false

  constructor(
    private readonly directory: Directory,
    private readonly backend: Backend,
    private readonly pool: FilePool,
    private readonly env: Environment,
    private flushed: Position,
  ) {
    this.overlay = new Overlay(backend)
    const { transactions, ...recovery } = planRecovery(directory, flushed)
    for (const { body, sequence } of transactions) {
      for (const change of decodeChanges(body)) this.overlay.replay(change, sequence)
    }
    if (recovery.damaged) {
      env.log.warn(
        `The journal in ${directory.label} is damaged, and the last changes before the restart may be missing. ` +
          'A copy is kept there under a name that begins with "damaged-".',
      )
    } else if (recovery.dropped > 0) {
      env.log.info(`The machine stopped before the last ${recovery.dropped} changes reached the disk`)
    }
    if (recovery.live.length + recovery.stale.length > 0) this.unsettled = recovery
    this.journal = new Journal(directory, pool, recovery.position)
    pool.failed.on((failure) => {
      this.journal.noteFailure()
      env.log.warn(failure.message)
    })
  }

  /** Whether the last run left a journal that no flush holds yet. */
  get recovering(): boolean {
    return this.unsettled !== undefined
  }

  get nextSequence(): number {
    return this.journal.sequence + 1
  }

  /** Flushes what was replayed. Nothing is journaled before that, so two runs' journals never mix. */
  settle(): void {
    if (!this.unsettled) return
    const { live, stale, damaged } = this.unsettled
    if (damaged) for (const name of live) keepAside(this.directory, name)
    if (live.length > 0) this.flushSync()
    this.unsettled = undefined
    for (const name of [...stale, ...live]) this.pool.remove(name)
  }

  /** Call before a transaction's first change. Throws if it could not be kept. */
  prepare(): void {
    if (this.closed) throw new Error('The storage is closed')
    if (this.pool.failure) throw this.pool.failure
    this.settle()
    // This bounds memory even if callers ignore `backpressure`.
    if (this.overlay.weight >= BLOCK_WEIGHT) this.flushSync()
  }

  /** `newKeys` of the changes are to keys that the overlay did not have. */
  commit(changes: readonly Change[], newKeys: number): void {
    this.overlay.weigh(newKeys, this.journal.append(changes))
    this.scheduleFlush()
  }

  async durable(): Promise<void> {
    if (!this.closed) this.settle()
    await this.journal.durable()
  }

  backpressure(): Promise<void> | undefined {
    return this.overlay.weight >= BACKPRESSURE_WEIGHT ? this.flushing : undefined
  }

  /** Flushes once more if it can. Otherwise the journal remains. */
  async close(): Promise<void> {
    this.closed = true
    try {
      if (this.unsettled) return
      this.clearTimer()
      await this.flushing
      if (this.behind) await this.tryFlush()
      await this.journal.durable()
      await this.pool.fsync()
    } finally {
      this.journal.close()
    }
  }

  private scheduleFlush(): void {
    if (this.flushing || this.closed || this.pool.failure || !this.behind) return
    if (this.overlay.weight >= START_WEIGHT && !this.failing) return this.startFlush()
    this.cancelTimer ??= this.env.clock.after(this.failing ? RETRY_MS : DELAY_MS, () => this.startFlush())
  }

  private flushSync(): void {
    const { position, batch } = this.capture()
    this.pool.fsyncSync()
    this.backend.writeSync(batch)
    this.finishFlush(position)
  }

  private get behind(): boolean {
    return this.journal.sequence > this.flushed.sequence
  }

  private startFlush(): void {
    this.clearTimer()
    if (!this.behind) return
    this.flushing = this.tryFlush().finally(() => {
      this.flushing = undefined
      this.scheduleFlush()
    })
  }

  private async tryFlush(): Promise<void> {
    try {
      const { position, batch } = this.capture()
      await this.pool.fsync()
      // `flushSync` may have overtaken this flush, which would then put old values back.
      if (position.sequence <= this.flushed.sequence) return
      await this.backend.write(batch)
      this.finishFlush(position)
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

  private finishFlush(position: Position): void {
    this.failing = false
    if (position.sequence < this.flushed.sequence) return
    this.flushed = position
    this.overlay.trim(position.sequence)
    this.journal.release(position)
  }

  private clearTimer(): void {
    this.cancelTimer?.()
    this.cancelTimer = undefined
  }
}
