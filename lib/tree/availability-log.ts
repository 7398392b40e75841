import type { Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { entriesAfter, sequenceKey } from '../log/keys.js'
import { StoreSignal } from '../log/store-signal.js'
import type { ObjectId, StoreNumber } from '../model/ids.js'
import { amended, type Row } from './rows.js'

export interface Announced {
  readonly sequence: number
  readonly id: ObjectId
}

/** The log of objects for which this device has gained content. The Collector's sets for peers are cut from it. */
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

  /** Moves the object to the end of the log, so that every peer hears of it again. The caller stores the result. */
  announced(row: Row): Row {
    if (row.local) return row
    const sequence = this.context.counters.next('announcement')
    this.drop(row)
    this.entries.put(sequenceKey(row.store, sequence), { sequence, id: row.id })
    this.grew.emitAfter(this.context.database, row.store)
    return amended(row, { announced: sequence })
  }

  /** Takes the object out of the log. The caller stores the result. */
  withdrawn(row: Row): Row {
    this.drop(row)
    return amended(row, { announced: undefined })
  }

  private drop({ store, announced }: Row): void {
    if (announced) this.entries.delete(sequenceKey(store, announced))
  }
}
