import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import type { TableName } from '../db/schema.js'
import type { Context } from './context.js'

interface Options<Entry> {
  readonly table: TableName
  /** Completes "Cannot ...". */
  readonly purpose: string
  /** Runs inside a transaction. Returns true if the entry needs no more attention. */
  settle(entry: Entry, key: string): boolean
  /** While this holds, a round stops. The next review takes it up again. */
  isHeldUp?(): boolean
}

const STEP = 64

/** A table of entries that each wait for something. A review tries them all, and drops those that are settled. */
export class RetryQueue<Entry> {
  readonly entries: Table<Entry>
  private readonly job: Job
  private cursor: string | undefined
  /** A review that is asked for during a round misses the entries behind the cursor, so another follows. */
  private againMs: number | undefined

  constructor(
    context: Pick<Context, 'database' | 'jobs'>,
    private readonly options: Options<Entry>,
  ) {
    this.entries = context.database.table(options.table)
    this.job = context.jobs.addResumable(options.purpose, () => this.step())
  }

  get isEmpty(): boolean {
    return this.entries.range({ limit: 1 }).length === 0
  }

  review(delayMs = 0): void {
    if (this.isEmpty) return
    if (this.cursor !== undefined) this.againMs = delayMs
    this.job.wake(delayMs)
  }

  private step(): boolean {
    if (this.options.isHeldUp?.()) return false
    const page = this.entries.range({ after: this.cursor, limit: STEP })
    for (const [key, entry] of page) if (this.options.settle(entry, key)) this.entries.delete(key)
    this.cursor = page.length === STEP ? page.at(-1)?.[0] : undefined
    if (this.cursor !== undefined) return true
    if (this.againMs !== undefined) this.review(this.againMs)
    this.againMs = undefined
    return false
  }
}
