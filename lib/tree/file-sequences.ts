import { assert, must } from '../base/assert.js'
import type { Table } from '../db/database.js'
import { GroupedTable } from '../db/grouped-table.js'
import type { Context } from '../log/context.js'
import { entriesAfter, sequenceKey, storeKey } from '../log/keys.js'
import { StoreSignal } from '../log/store-signal.js'
import { ROOT_STORE } from '../log/stores.js'
import type { Hash, ObjectId, StoreNumber } from '../model/ids.js'
import type { Objects } from './objects.js'
import type { Holding, Row } from './rows.js'

export interface Queued {
  readonly sequence: number
  readonly id: ObjectId
  /**
   * The first absent chunk of each branch that the file lacks, which is what peers are asked about. Only the
   * `ContentQueue` has this, and only once the Collector has examined the file.
   */
  readonly needs?: readonly Hash[]
}

/**
 * A list of some of each store's files, ordered by a sequence number that is stored in the file's row. A file joins the
 * list, or moves to its end, by being given a higher number.
 */
class FileSequence {
  /** Emitted after a transaction in which a file joined the list or moved to its end. */
  readonly grew = new StoreSignal()

  constructor(
    protected readonly context: Context,
    protected readonly entries: Table<Queued>,
    protected readonly numberOf: (row: Row | undefined) => number | undefined,
  ) {}

  after(store: StoreNumber, sequence: number, limit: number): Queued[] {
    return entriesAfter(this.entries, store, sequence, limit)
  }

  /** For `RowWriter`: keeps the index in step with a row. */
  reindex(before: Row | undefined, after: Row | undefined): void {
    const [was, is] = [this.numberOf(before), this.numberOf(after)]
    if (was === is) return
    if (before && was) this.entries.delete(sequenceKey(before.store, was))
    if (!after || !is) return
    assert(is > (was ?? 0), 'a row is not overwritten by an older copy of itself')
    this.entries.put(sequenceKey(after.store, is), { sequence: is, id: after.id })
    this.grew.emitAfter(this.context.database, after.store)
  }
}

/** The files for which this device has gained content, in order. The Bloom filters that it sends to peers are made from this. */
export class AvailabilityLog extends FileSequence {
  constructor(context: Context) {
    const groupLength = sequenceKey(ROOT_STORE, 0).length - 1
    const entries = new GroupedTable<Queued>(context.database.table('announcements'), groupLength)
    super(context, entries, (row) => row?.holding.announced)
  }

  /** The next sequence number. A file that is given it moves to the end of the log, and is announced to every peer. */
  ticket(): number {
    return this.context.counters.next('announcement')
  }
}

/** The objects whose content this device wants, in the order in which the Collector goes round them. */
export class ContentQueue extends FileSequence {
  private readonly lengths: Table<number>

  constructor(
    context: Context,
    private readonly objects: Objects,
  ) {
    super(context, context.database.table('queue'), (row) => row?.holding.queued?.sequence)
    this.lengths = context.database.table('queue lengths')
  }

  length(store: StoreNumber): number {
    return this.lengths.get(storeKey(store)) ?? 0
  }

  /** The entry that a row says it has. It is missing only after damage. */
  entryOf({ store, holding: { queued } }: Row): Queued | undefined {
    return queued && this.entries.get(sequenceKey(store, queued.sequence))
  }

  setNeeds(row: Row, needs: readonly Hash[]): void {
    const entry = must(this.entryOf(row), 'a queued file has an entry in the queue')
    this.entries.put(sequenceKey(row.store, entry.sequence), { ...entry, needs })
  }

  /** Whether an entry is in the queue although its file's row does not say so, which only damage can cause. */
  isStale(store: StoreNumber, { sequence, id }: Queued): boolean {
    const claimed = this.objects.get({ store, id })?.holding.queued?.sequence === sequence
    return !claimed && !!this.entries.get(sequenceKey(store, sequence))
  }

  dropIfStale(store: StoreNumber, entry: Queued): void {
    if (!this.isStale(store, entry)) return
    this.entries.delete(sequenceKey(store, entry.sequence))
    this.lengths.put(storeKey(store), this.length(store) - 1)
  }

  /** The `queued` value that puts a file at the end of the queue. `keys` names the branches that the file lacks. */
  ticket(keys: string): Holding['queued'] {
    return { sequence: this.context.counters.next('queue'), keys }
  }

  override reindex(before: Row | undefined, after: Row | undefined): void {
    const [was, is] = [this.numberOf(before), this.numberOf(after)]
    if (was === is) return
    const { store } = must(after ?? before, 'a change concerns a row')
    this.lengths.put(storeKey(store), this.length(store) + Number(!!is) - Number(!!was))
    super.reindex(before, after)
  }
}
