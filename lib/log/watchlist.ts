import type { Table } from '../db/database.js'
import type { TableName } from '../db/schema.js'
import type { Context } from './context.js'
import type { Worker } from './worker.js'

interface Duty<Entry> {
  readonly table: TableName
  /** Completes "Cannot ...". */
  readonly purpose: string
  /** Inside a transaction. Returns whether the entry is done with. */
  settle(entry: Entry, key: string): boolean
  /** While this holds, a round stops. The next review takes it up again. */
  isHeldUp?(): boolean
}

const STEP = 64

/** Entries that each wait for something. A review goes round them in bounded steps, and drops those that are settled. */
export class Watchlist<Entry> {
  readonly entries: Table<Entry>
  private readonly worker: Worker
  private cursor: string | undefined
  /** Set by a review in the middle of a round, which came too late for the entries behind the cursor. */
  private againMs: number | undefined

  constructor(
    context: Context,
    private readonly duty: Duty<Entry>,
  ) {
    this.entries = context.database.table(duty.table)
    this.worker = context.worker(duty.purpose, () => this.step())
  }

  get isEmpty(): boolean {
    return this.entries.range({ limit: 1 }).length === 0
  }

  review(delayMs = 0): void {
    if (this.isEmpty) return
    if (this.cursor !== undefined) this.againMs = delayMs
    this.worker.wake(delayMs)
  }

  private step(): boolean {
    if (this.duty.isHeldUp?.()) return false
    const page = this.entries.range({ after: this.cursor, limit: STEP })
    for (const [key, entry] of page) if (this.duty.settle(entry, key)) this.entries.delete(key)
    this.cursor = page.length === STEP ? page.at(-1)?.[0] : undefined
    if (this.cursor !== undefined) return true
    if (this.againMs !== undefined) this.review(this.againMs)
    this.againMs = undefined
    return false
  }
}
