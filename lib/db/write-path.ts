import type { Environment } from '../base/environment.js'
import { decodeChanges, type Change } from './changes.js'
import { Flusher } from './flusher.js'
import type { Backend, Directory } from './disk.js'
import type { FilePool } from './file-pool.js'
import { Journal } from './journal.js'
import type { Overlay } from './overlay.js'
import type { Position } from './position.js'
import { keepAside, planRecovery, type Recovery } from './recovery.js'

/** Carries transactions to the disk: replays the last run's journal, then journals and flushes. */
export class WritePath {
  private readonly journal: Journal
  private readonly flusher: Flusher
  private unsettled: Omit<Recovery, 'transactions'> | undefined
  private closed = false

  constructor(
    private readonly directory: Directory,
    backend: Backend,
    private readonly overlay: Overlay,
    private readonly pool: FilePool,
    env: Environment,
    flushed: Position,
  ) {
    const { transactions, ...recovery } = planRecovery(directory, flushed)
    for (const { body, sequence } of transactions) {
      for (const change of decodeChanges(body)) overlay.replay(change, sequence)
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
    this.flusher = new Flusher(backend, overlay, this.journal, pool, env, flushed)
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
    if (live.length > 0) this.flusher.runSync()
    this.unsettled = undefined
    for (const name of [...stale, ...live]) this.pool.remove(name)
  }

  /** Call before a transaction's first change. Throws if it could not be kept. */
  prepare(): void {
    if (this.closed) throw new Error('The storage is closed')
    if (this.pool.failure) throw this.pool.failure
    this.settle()
    this.flusher.makeRoom()
  }

  /** `newKeys` of the changes are to keys that the overlay did not have. */
  commit(changes: readonly Change[], newKeys: number): void {
    this.overlay.weigh(newKeys, this.journal.append(changes))
    this.flusher.schedule()
  }

  async durable(): Promise<void> {
    if (!this.closed) this.settle()
    await this.journal.durable()
  }

  backpressure(): Promise<void> | undefined {
    return this.flusher.backpressure()
  }

  async close(): Promise<void> {
    this.closed = true
    try {
      if (this.unsettled) return
      await this.flusher.stop()
      await this.journal.durable()
      await this.pool.fsync()
    } finally {
      this.journal.close()
    }
  }
}
