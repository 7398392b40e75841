import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import type { CommitLog } from '../log/commit-log.js'
import type { Context } from '../log/context.js'
import { keyOf, storeKey } from '../log/keys.js'
import type { Outbox } from '../log/outbox.js'
import type { Stores } from '../log/stores.js'
import type { StoreId, StoreNumber } from '../model/ids.js'
import { aliasRecords, recordsOf } from '../model/records.js'
import type { History } from './history.js'
import type { Objects } from './objects.js'
import type { RowWriter } from './row-writer.js'

interface Relocation {
  readonly store: StoreNumber
  readonly oldLog: number
  readonly after?: string
}

const STEP = 200

/**
 * When a device that has files is linked to a user, its root store becomes that user's, which has another id. This class
 * writes all the store's records into commits under the new id. Joining is idempotent, so sending records again is safe.
 */
export class Republisher {
  readonly job: Job
  private readonly jobs: Table<Relocation>

  constructor(
    context: Context,
    private readonly stores: Stores,
    private readonly objects: Objects,
    private readonly rows: RowWriter,
    private readonly history: History,
    private readonly log: CommitLog,
    private readonly outbox: Outbox,
  ) {
    this.jobs = context.database.table('republishing')
    this.job = context.jobs.addResumable("offer this device's files to its peers", () => this.step())
  }

  start(id: StoreId): void {
    const store = this.stores.root
    this.jobs.put(storeKey(store.log), { store: store.number, oldLog: store.log })
    this.stores.rebind(id)
    this.outbox.add(store.number, [])
    this.job.wake()
  }

  private step(): boolean {
    const [entry] = this.jobs.range({ limit: 1 })
    if (!entry) return false
    const [key, job] = entry
    let left = STEP
    for (const row of this.objects.all(storeKey(job.store), job.after)) {
      if (!row.local) {
        const aliases = aliasRecords(row.id, row.aliases)
        const heads = recordsOf(row.id, row.state)
        if (heads.length > 0) this.outbox.add(job.store, [...aliases, ...heads])
        const current = new Set(heads.map((record) => 'version' in record && record.version.dot))
        for (const record of this.history.records(row)) {
          if (!current.has(record.version.dot)) this.outbox.add(job.store, [record])
        }
        if (row.madeAfter !== undefined) this.rows.put({ ...row, madeAfter: undefined })
      }
      this.jobs.put(key, { ...job, after: keyOf(row) })
      if (--left === 0) return true
    }
    if (!this.log.discardSome(job.oldLog, STEP)) this.jobs.delete(key)
    return true
  }
}
