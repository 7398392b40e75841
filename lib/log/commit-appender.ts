import { Signal } from '../base/signal.js'
import { scan, type Database, type Table } from '../db/database.js'
import { deviceOf, isGenuine } from '../members/certificates.js'
import type { Introduction, StoreRecord } from '../members/rights.js'
import type { CommitLog } from './commit-log.js'
import type { Commit } from './commit.js'
import { certificateLayout, type Identity } from './identity.js'
import { ROOT_STORE, type Store, type Stores } from './stores.js'

/** Adds commits to a store's log, and keeps the introductions among their records for snapshots to carry. */
export class CommitAppender {
  /** Emitted inside the transaction that adds a commit to the log. */
  readonly appended = new Signal<[Store, readonly StoreRecord[]]>()
  private readonly introductions: Table<Introduction>

  constructor(
    database: Database,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
  ) {
    this.introductions = database.table('introductions', certificateLayout<Introduction>())
  }

  introduce(store: Store, { certificate, store: source }: Introduction): void {
    this.introductions.put(store.id + deviceOf(certificate) + (source ?? ''), { certificate, store: source })
    this.identity.learn(certificate)
    if (source && store.number === ROOT_STORE) this.stores.addContact(source, certificate.user.id)
  }

  introductionsIn(store: Store): Introduction[] {
    return [...scan(this.introductions, store.id)].map(([, introduction]) => introduction)
  }

  append(store: Store, commit: Commit, records: readonly StoreRecord[]): void {
    store = this.stores.latest(store)
    this.log.append(store, commit)
    for (const record of records)
      if (record.type === 'certificate' && isGenuine(record.certificate)) this.introduce(store, record)
    this.appended.emit(store, records)
  }
}
