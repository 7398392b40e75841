import type { Job } from '../base/jobs.js'
import { scan, type Table } from '../db/database.js'
import { keyOf, storeKey } from '../log/keys.js'
import type { Store } from '../log/stores.js'
import type { StoreId, StoreNumber } from '../model/ids.js'
import { aliasRecords, recordsOf } from '../model/records.js'
import type { Uses } from './replica.js'
import type { Row } from './rows.js'

interface Progress {
  readonly store: StoreNumber
  /** The log that the store had under its old id, to be deleted. */
  readonly oldLog?: number
  readonly after?: string
}

const STEP = 200

/**
 * When a device that has files is linked to a user, its root store becomes that user's, which has another id. This class
 * writes all the store's records into commits under the new id. Joining is idempotent, so sending records again is safe.
 */
export class Republisher {
  readonly job: Job
  private readonly pending: Table<Progress>
  private readonly sentEarly = new Set<string>()

  constructor(private readonly replica: Uses<'stores' | 'objects' | 'rows' | 'history' | 'log' | 'outbox'>) {
    this.pending = replica.database.table('republishing')
    this.job = replica.jobs.addResumable("offer this device's files to its peers", () => this.step())
  }

  start(id: StoreId): void {
    const { stores, outbox } = this.replica
    const store = stores.root
    this.pending.put(storeKey(store.log), { store: store.number, oldLog: store.log })
    stores.rebind(id)
    outbox.add(store.number, [])
    this.job.wake()
  }

  /** Writes a store's records into commits again, because a peer lacks some and their commits are gone. */
  offerAgain(store: Store): void {
    this.pending.put(storeKey(store.log), { store: store.number })
    this.replica.outbox.add(store.number, [])
    this.job.wake()
  }

  isWriting({ number }: Store): boolean {
    return [...scan(this.pending)].some(([, { store }]) => store === number)
  }

  /** Rows are written in the order of their ids. A peer that got a file long before its folder would recover it. */
  private sendPlacesAbove(row: Row): void {
    const { objects, outbox } = this.replica
    const above = [...objects.lineage(row)].filter((it) => it.store === row.store && it.id > row.id)
    for (const folder of above.reverse()) {
      if (this.sentEarly.has(keyOf(folder))) continue
      this.sentEarly.add(keyOf(folder))
      outbox.add(row.store, [
        ...aliasRecords(folder.id, folder.aliases),
        ...recordsOf(folder.id, folder.state, ['place']),
      ])
    }
  }

  private step(): boolean {
    const { objects, outbox, history, rows, log, stores } = this.replica
    const [entry] = this.pending.range({ limit: 1 })
    if (!entry) {
      this.sentEarly.clear()
      return false
    }
    const [key, job] = entry
    let left = STEP
    const isWanted = job.oldLog !== undefined || stores.mayWrite(job.store)
    for (const row of isWanted ? objects.all(storeKey(job.store), job.after) : []) {
      if (!row.local && !row.forgotten) {
        if (row.slot) this.sendPlacesAbove(row)
        const aliases = aliasRecords(row.id, row.aliases)
        const heads = recordsOf(row.id, row.state)
        if (heads.length > 0) outbox.add(job.store, [...aliases, ...heads])
        const current = new Set(heads.map((record) => 'version' in record && record.version.dot))
        for (const record of history.records(row)) {
          if (!current.has(record.version.dot)) outbox.add(job.store, [record])
        }
        // Positions in the old log say nothing of the new one.
        const deletedAt = row.deletedAt && log.length(stores.latest({ number: job.store })) + 1
        if (job.oldLog !== undefined)
          rows.put({ ...row, madeAfter: undefined, knownAt: undefined, deletedAt })
        else if (row.madeAfter !== undefined) rows.put({ ...row, madeAfter: undefined })
      }
      this.pending.put(key, { ...job, after: keyOf(row) })
      if (--left === 0) return true
    }
    if (job.oldLog === undefined || !log.discardSome(job.oldLog, STEP)) this.pending.delete(key)
    return true
  }
}
