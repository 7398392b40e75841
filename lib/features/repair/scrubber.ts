import type { Timers } from '../../base/jobs.js'
import type { Table } from '../../db/database.js'
import type { Integrity } from '../../db/guarded-backend.js'
import type { Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'
import type { Repairer } from './repairer.js'

interface Progress {
  /** When the present or next round begins. */
  readonly from: number
  /** The last chunk that this round has read. The database is read before the first. */
  readonly after?: Hash
}

const HOUR_MS = 3600_000
const ROUND_MS = 30 * 24 * HOUR_MS
const STEP_MS = 250
const STEP_CHUNKS = 16
const STEP_SLICES = 16

function* checkDatabase(integrity: Integrity): Generator<void> {
  yield* integrity.audit()
  yield* integrity.auditCopy()
  yield* integrity.renewCopy()
}

/** Reads every chunk and record once a month, slowly, so that rot is found while there is still a sound copy. */
export class Scrubber {
  private readonly progress: Table<Progress>
  private readonly timers: Timers
  private databaseSteps: Iterator<void> | undefined

  constructor(
    private readonly replica: Uses,
    private readonly repairer: Repairer,
    private readonly integrity: Integrity,
  ) {
    this.progress = replica.database.table('scrub')
    this.timers = replica.jobs.timers()
    this.stepIn(HOUR_MS / 4)
  }

  private stepIn(ms: number): void {
    this.timers.once('step', ms, () => {
      try {
        this.stepIn(this.step() ? STEP_MS : HOUR_MS)
      } catch (error) {
        this.replica.env.log.warn('cannot check stored content', error)
        this.stepIn(HOUR_MS)
      }
    })
  }

  /** Returns whether the round goes on. */
  private step(): boolean {
    const { contents, database, env } = this.replica
    const now = env.clock.now()
    const { from, after } = this.progress.get('') ?? { from: now }
    // A start that is more than a round away was set while the clock was wrong, and is not waited for.
    if (from > now && from <= now + ROUND_MS) return false
    if (after === undefined && !this.stepThroughDatabase()) return true
    let left = STEP_CHUNKS
    for (const hash of contents.chunks.hashes(after)) {
      contents.chunks.read(hash)
      if (--left > 0) continue
      database.transact(() => this.progress.put('', { from, after: hash }))
      return true
    }
    database.transact(() => this.progress.put('', { from: now + ROUND_MS }))
    this.repairer.schedule()
    return false
  }

  /** Returns whether the database and its recovery copy have been read to the end. */
  private stepThroughDatabase(): boolean {
    const steps = this.databaseSteps ?? checkDatabase(this.integrity)
    // If the step throws, the next one begins again.
    this.databaseSteps = undefined
    for (let step = 0; step < STEP_SLICES; step++) if (steps.next().done) return true
    this.databaseSteps = steps
    return false
  }
}
