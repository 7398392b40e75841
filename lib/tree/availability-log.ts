import { assert } from '../base/assert.js'
import type { Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { entriesAfter, sequenceKey } from '../log/keys.js'
import { StoreSignal } from '../log/store-signal.js'
import type { ObjectId, StoreNumber } from '../model/ids.js'
import type { Row } from './rows.js'

export interface Announced {
  readonly sequence: number
  readonly id: ObjectId
}

/** The files for which this device has gained content, in order. The Bloom filters that it sends to peers are made from this. */
export class AvailabilityLog {
  /** After the transaction: there is news for peers. */
  readonly grew = new StoreSignal()

  private readonly entries: Table<Announced>

  constructor(private readonly context: Context) {
    this.entries = context.database.table('announcements')
  }

  after(store: StoreNumber, sequence: number, limit: number): Announced[] {
    return entriesAfter(this.entries, store, sequence, limit)
  }

  /** A new place at the end of the log. Every peer hears of the file that takes it. */
  ticket(): number {
    return this.context.counters.next('announcement')
  }

  /** For `RowWriter`: keeps the log in step with a row. */
  reindex(before: Row | undefined, after: Row | undefined): void {
    const [was, is] = [before?.holding.announced, after?.holding.announced]
    if (was === is) return
    if (before && was) this.entries.delete(sequenceKey(before.store, was))
    if (!after || !is) return
    assert(is > (was ?? 0), 'a row is not overwritten by an older copy of itself')
    this.entries.put(sequenceKey(after.store, is), { sequence: is, id: after.id })
    this.grew.emitAfter(this.context.database, after.store)
  }
}
