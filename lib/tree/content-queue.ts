import type { Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { entriesAfter, sequenceKey, storeKey } from '../log/keys.js'
import { StoreSignal } from '../log/store-signal.js'
import type { Hash, ObjectId, StoreNumber } from '../model/ids.js'
import type { Objects } from './objects.js'
import { amended, type Row } from './rows.js'

export interface Queued {
  readonly sequence: number
  readonly id: ObjectId
  /** The first absent chunk of each branch that it lacks, once the Collector has looked. */
  readonly needs?: readonly Hash[]
}

/** The objects whose content this device wants, in the order in which the Collector goes round them. */
export class ContentQueue {
  /** After the transaction: the queue has grown. */
  readonly grew = new StoreSignal()

  private readonly entries: Table<Queued>
  private readonly lengths: Table<number>

  constructor(
    private readonly context: Context,
    private readonly objects: Objects,
  ) {
    this.entries = context.database.table('queue')
    this.lengths = context.database.table('queue lengths')
  }

  after(store: StoreNumber, sequence: number, limit: number): Queued[] {
    return entriesAfter(this.entries, store, sequence, limit)
  }

  length(store: StoreNumber): number {
    return this.lengths.get(storeKey(store)) ?? 0
  }

  /** Other needs than before make it a new entry, which peers are asked about afresh. */
  setNeeds(row: Row, needs: readonly Hash[]): void {
    if (!row.queued) return
    const key = sequenceKey(row.store, row.queued.sequence)
    const entry = this.entries.get(key) as Queued
    if (!entry.needs) this.entries.put(key, { ...entry, needs })
    else if (entry.needs.join() !== needs.join()) {
      this.objects.put(this.requeued(this.requeued(row, ''), row.queued.keys, needs))
    }
  }

  /** Whether an entry is still in the queue though its object does not say so. */
  isStale(store: StoreNumber, { sequence, id }: Queued): boolean {
    const claimed = this.objects.get({ store, id })?.queued?.sequence === sequence
    return !claimed && !!this.entries.get(sequenceKey(store, sequence))
  }

  dropIfStale(store: StoreNumber, entry: Queued): void {
    if (!this.isStale(store, entry)) return
    this.entries.delete(sequenceKey(store, entry.sequence))
    this.lengths.put(storeKey(store), this.length(store) - 1)
  }

  /** Queues the row for the branches with these keys, or for none. The caller stores the result. */
  requeued(row: Row, keys: string, needs?: readonly Hash[]): Row {
    if ((row.queued?.keys ?? '') === keys) return row
    const { store, id, queued } = row
    this.lengths.put(storeKey(store), this.length(store) + Number(keys !== '') - Number(!!queued))
    if (queued) this.entries.delete(sequenceKey(store, queued.sequence))
    if (keys === '') return amended(row, { queued: undefined })
    const sequence = this.context.counters.next('queue')
    this.entries.put(sequenceKey(store, sequence), { sequence, id, needs })
    this.grew.emitAfter(this.context.database, store)
    return amended(row, { queued: { sequence, keys } })
  }
}
