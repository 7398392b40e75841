import type { Job } from '../../base/jobs.js'
import { scan, type Table } from '../../db/database.js'
import { recordsIn, type Commit, type Writer } from '../../log/commit.js'
import { deleteSome, storeKey, type Ref } from '../../log/keys.js'
import { isClearing, type Store } from '../../log/stores.js'
import { isAccessRecord } from '../../members/rights.js'
import type { ObjectId, StoreNumber } from '../../model/ids.js'
import type { ObjectRecord } from '../../model/records.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/** `own` covers changes to the object itself, and for a folder the moves out of it. `beneath` covers its descendants. */
export type Scope = 'own' | 'beneath'

const GATHER_MS = 200
const STEP = 512
const TAGS: Record<Scope, string> = { own: 'o', beneath: 'b' }

/**
 * Records, for each object, the last commit of each writer that changed it or anything beneath it. Comparing that
 * with a device's knowledge vector says whether the device has all of a subtree, without walking it. The index
 * follows each store's log in the background, once there is a peer to compare with.
 */
export class ChangeIndex {
  private readonly table: Table<number>
  /** How far each log has been indexed. */
  private readonly positions: Table<number>
  private readonly job: Job

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'log' | 'outbox'>,
    sync: Sync,
  ) {
    this.table = replica.database.table('changes')
    this.positions = replica.database.table('changes indexed')
    this.job = replica.jobs.addResumable(
      'work out sync status',
      () => sync.peers.known().length > 0 && this.step(),
    )
    for (const signal of [
      sync.exchange.advanced,
      replica.outbox.committed,
      replica.identity.certificatesChanged,
    ]) {
      signal.on(() => this.job.wake(GATHER_MS))
    }
  }

  /** Takes one step of indexing now, and returns whether the index is then up to date. */
  catchUp(): boolean {
    const behind = (): boolean => this.replica.stores.all().some((store) => this.isBehind(store))
    try {
      if (behind()) this.replica.database.transact(() => this.step())
    } catch {
      // The job meets the same fault, and reports it.
    }
    return !behind()
  }

  /** Brings one store's index up to date now, however long that takes. */
  complete(store: Store): void {
    while (this.isBehind(store)) this.replica.database.transact(() => this.index(store))
  }

  drain(): Promise<void> {
    return this.job.drain()
  }

  /** Whether a device with this knowledge has every commit that changed the object, within the scope. */
  isCovered(row: Row, scope: Scope, knowledge: ReadonlyMap<Writer, number>): boolean {
    for (const [writer, sequence] of this.vectorOf(row, scope))
      if ((knowledge.get(writer) ?? 0) < sequence) return false
    return true
  }

  private isBehind(store: Store): boolean {
    return (
      !isClearing(store) && (this.positions.get(storeKey(store.log)) ?? 0) < this.replica.log.length(store)
    )
  }

  private step(): boolean {
    const { stores } = this.replica
    const store = stores.all().find((it) => this.isBehind(it))
    if (store) {
      this.index(store)
      return true
    }
    // A store that is left or fetched anew leaves behind the index of a log that no longer exists.
    const logs = new Set(stores.all().map(({ log }) => storeKey(log)))
    const [obsolete] = [...scan(this.positions)].find(([key]) => !logs.has(key)) ?? []
    if (obsolete && !deleteSome(this.table, obsolete, STEP)) this.positions.delete(obsolete)
    return !!obsolete
  }

  private index(store: Store): void {
    const { log } = this.replica
    let position = this.positions.get(storeKey(store.log)) ?? 0
    for (let left = STEP; left > 0 && position < log.length(store); left--) {
      const commit = log.at(store, ++position)
      const records = commit ? recordsIn(commit).filter((record) => !isAccessRecord(record)) : []
      if (commit) this.note(store.number, commit, records)
      left -= records.length
    }
    this.positions.put(storeKey(store.log), position)
  }

  private keyOf({ store, id }: Ref, scope: Scope): string {
    return storeKey(this.replica.stores.get(store)?.log ?? 0) + id + TAGS[scope]
  }

  private *vectorOf(row: Row, scope: Scope): Generator<[Writer, number]> {
    for (const id of [row.id, ...(row.aliases ?? [])]) {
      const prefix = this.keyOf({ store: row.store, id }, scope)
      for (const [key, sequence] of scan(this.table, prefix))
        yield [key.slice(prefix.length) as Writer, sequence]
    }
  }

  private note(store: StoreNumber, { writer, sequence }: Commit, records: readonly ObjectRecord[]): void {
    const { objects } = this.replica
    const [changed, moved] = [new Set<ObjectId>(), new Set<ObjectId>()]
    for (const record of records) {
      changed.add(record.object)
      if (record.type !== 'place' || !record.version.value.from) continue
      changed.add(record.version.value.from.parent)
      moved.add(record.object)
    }
    const done = new Set<ObjectId>()
    for (const id of changed) {
      const row = objects.get({ store, id })
      if (!row) continue
      this.table.put(this.keyOf(row, 'own') + writer, sequence)
      for (
        let above = objects.parentOf(row);
        above?.store === store && !done.has(above.id);
        above = objects.parentOf(above)
      ) {
        done.add(above.id)
        this.table.put(this.keyOf(above, 'beneath') + writer, sequence)
      }
      if (moved.has(id) && row.slot) this.carryUp(row)
    }
  }

  /** When an object moves, its earlier changes come to lie beneath its new ancestors, so they are noted there too. */
  private carryUp(row: Row): void {
    const vector = [...this.vectorOf(row, 'own'), ...this.vectorOf(row, 'beneath')]
    const [, ...ancestors] = this.replica.objects.lineage(row)
    for (const above of ancestors.filter(({ store }) => store === row.store)) {
      for (const [writer, sequence] of vector) {
        const key = this.keyOf(above, 'beneath') + writer
        if ((this.table.get(key) ?? 0) < sequence) this.table.put(key, sequence)
      }
    }
  }
}
