import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Table } from '../db/database.js'
import { countMissing, readCommit } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import { decodePage, type SignedSnapshot, type Snapshot } from '../log/snapshot.js'
import { hasArrived, isClearing, type Store } from '../log/stores.js'
import { deviceOf, type Certificate } from '../members/certificates.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Uses } from '../tree/replica.js'
import { Forgetting, hasJoined, type Mismatch } from './forgetting.js'
import type { SnapshotStore } from './snapshot-store.js'

type Parts = Uses<
  | 'objects'
  | 'outbox'
  | 'republisher'
  | 'identity'
  | 'stores'
  | 'history'
  | 'unlisted'
  | 'tree'
  | 'log'
  | 'appender'
>

interface PendingSnapshot {
  readonly store: StoreNumber
  readonly signed: SignedSnapshot
  /** It is joined and stored. The rows have yet to be compared with it, for what it has forgotten. */
  readonly isJoined?: true
}

/** Joins a snapshot whose pages have been fetched into a store, one page to a transaction. It resumes after a crash. */
export class Applier {
  readonly applied = new Signal<[Store]>()
  /** Emitted inside the transaction. See `Forgetting`. */
  readonly mismatched = new Signal<[Mismatch]>()
  readonly job: Job
  private readonly pending: Table<PendingSnapshot>
  private readonly progress: Table<number>
  private current: { readonly key: string; readonly snapshot: Snapshot; forgetting?: Forgetting } | undefined

  constructor(
    private readonly replica: Parts,
    private readonly snapshotStore: SnapshotStore,
  ) {
    this.pending = replica.database.table('checkpoints to apply')
    this.progress = replica.database.table('pages applied')
    this.job = replica.jobs.addResumable('apply a snapshot', () => this.step())
    for (const [key] of scan(this.pending)) snapshotStore.hold(key, parseInt(key.slice(0, 4), 16))
  }

  isApplying(store: Store): boolean {
    return this.pending.range({ prefix: storeKey(store.log), limit: 1 }).length > 0
  }

  apply(store: Store, snapshot: Snapshot): Promise<void> {
    const signed = { ...snapshot.signed, header: Buffer.from(snapshot.signed.header) }
    const key = storeKey(store.log) + snapshot.id
    this.replica.database.transact(() => this.pending.put(key, { store: store.number, signed }))
    this.snapshotStore.hold(key, store.log)
    return this.job.drain()
  }

  private step(): boolean {
    const { stores, database } = this.replica
    const [entry] = this.pending.range({ limit: 1 })
    if (!entry) return false
    const [key, pending] = entry
    if (this.current?.key !== key) this.current = { key, snapshot: this.snapshotStore.read(pending.signed) }
    const { current } = this
    database.onRollback(() => (this.current = undefined))
    const store = stores.get(pending.store)
    if (store && !isClearing(store) && key.startsWith(storeKey(store.log))) {
      if (!pending.isJoined && this.join(store, key, pending, current.snapshot)) return true
      if (pending.isJoined) {
        const tell = (mismatch: Mismatch): void => this.mismatched.emit(mismatch)
        if (!current.forgetting || current.forgetting.isOutdated)
          current.forgetting = new Forgetting(this.replica, this.snapshotStore, store, tell)
        if (current.forgetting.step()) return true
      }
    }
    this.current = undefined
    this.pending.delete(key)
    this.progress.delete(key)
    database.afterCommit(() => {
      this.snapshotStore.letGo(key)
      if (pending.isJoined) this.snapshotStore.sweep()
      if (store) this.applied.emit(store)
    })
    return true
  }

  /** Joins the next page, or else stores the snapshot. Returns whether work remains. */
  private join(store: Store, key: string, pending: PendingSnapshot, snapshot: Snapshot): boolean {
    const { snapshotStore } = this
    const isNews = this.replica.log.lacksPartOf(store, snapshot)
    // Where objects are forgotten, the same commits do not make the same state, so the snapshot may have more.
    const forgets = !!snapshot.forgotten || snapshotStore.forgets(store)
    // A later snapshot may have been stored while this one was being fetched. This one would undo its forgetting.
    if (forgets && !isNews && !snapshotStore.isNews(store, snapshot)) return false
    const next = this.progress.get(key) ?? 0
    const hash = isNews || forgets ? snapshot.pages[next] : undefined
    if (hash) {
      if (next === 0 && isNews) this.noteUnlisted(store, snapshot)
      this.applyPage(store, snapshot.author, hash, isNews)
      this.progress.put(key, next + 1)
      return true
    }
    this.finish(store, snapshot)
    if (forgets) this.pending.put(key, { ...pending, isJoined: true })
    return forgets
  }

  private applyPage(store: Store, author: Certificate, hash: Hash, isNews: boolean): void {
    const { tree, history, identity, objects } = this.replica
    const all = decodePage(this.snapshotStore.page(store, hash) as Buffer)
    const records = isNews ? all : all.filter((record) => !hasJoined(objects, store.number, record))
    tree.applyPage(store.number, records, author.user.id)
    if (author.user.id === identity.user.id) return
    // Devices act on who moved an object between stores. Nothing in a snapshot proves that, so the move is recorded
    // as the work of the snapshot's author.
    for (const record of records) {
      if (record.type !== 'place' || !record.version.value.journey) continue
      history.add(store.number, { ...record, version: { ...record.version, device: deviceOf(author) } })
    }
  }

  private finish(store: Store, snapshot: Snapshot): void {
    const { log, appender, identity } = this.replica
    const { certificates } = snapshot
    const writers = snapshot.writers.map(({ writer, sequence, certificate }) => ({
      writer,
      sequence,
      certificate: certificates[certificate] as Certificate,
    }))
    for (const certificate of [snapshot.author, ...certificates]) identity.learn(certificate)
    for (const introduction of snapshot.introductions) appender.introduce(store, introduction)
    if (log.lacksPartOf(store, snapshot)) this.noteUnlisted(store, snapshot)
    log.cover(store, { ...snapshot, writers })
    const coversAll = countMissing(log.knowledge(store), snapshot.writers) === 0
    this.snapshotStore.add(store, snapshot, coversAll ? log.length(store) : this.lastCovered(store, snapshot))
  }

  /**
   * A device that is new to the store leaves a history that is large for its tree until it is needed. It has none
   * of the old content, so the list alone would be of little use without a peer.
   */
  private noteUnlisted(store: Store, { heads, records, history, forgotten }: Snapshot): void {
    const { unlisted, identity, ownTime } = this.replica
    const { latest } = history
    this.replica.history.skipped.emit(latest, forgotten ?? 0)
    const isNew = !hasArrived(store)
    const isLazy = isNew && !identity.isServer && history.records > records / 2
    unlisted.add(store, { heads, since: ownTime.stamp(), latest, state: isLazy ? 'lazy' : 'wanted' })
  }

  private lastCovered(store: Store, { writers }: Snapshot): number {
    const { log } = this.replica
    const [first] = log.above(store, writers)
    return first ? log.positionOf(store, readCommit(first)) - 1 : 0
  }
}

/** Whether some snapshot is joined only in part. This works on a home that is not running, too. */
export function isHalfApplied(database: Database): boolean {
  return database.table('checkpoints to apply').range({ limit: 1 }).length > 0
}
