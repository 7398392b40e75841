import { LRUCache } from 'lru-cache'
import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import { countMissing, sequencesOf, type KnowledgeVector } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import { readSnapshot, type SignedSnapshot, type Snapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { coveredBy } from '../log/trails.js'
import type { Hash } from '../model/ids.js'
import type { Uses } from '../tree/replica.js'

interface StoredSnapshot {
  readonly signed: SignedSnapshot
  /** Up to this position in the log, it covers every commit. */
  readonly position: number
}

/** How many records since the last snapshot have added something, and how many have only replaced something. */
export interface Tally {
  readonly added: number
  readonly replacing: number
  /** How many deleted objects have expired here, or are held back by a device no longer. */
  readonly expired?: number
  /** Whether a snapshot was dropped for covering invalid commits, and none stands in for the valid ones yet. */
  readonly isLacking?: boolean
  /**
   * Set if that happened where objects had been forgotten. The rows then follow a snapshot that has gone, and no commit
   * undoes that. It holds the commits that the snapshot covered, and the time of the latest deletion that was forgotten.
   */
  readonly dropped?: { readonly writers: KnowledgeVector; readonly forgotten: number }
}

const STEP = 256
const CACHED = 16

/** Keeps each store's snapshots, and drops the commits and pages that are needed no more. */
export class SnapshotStore {
  /** Emitted after a transaction that stored a snapshot or dropped an invalid one. */
  readonly changed = new Signal<[Store]>()
  private readonly tidier: Job
  /** Each snapshot that is being made, fetched or applied, with its log. One log can have several at once. */
  private readonly holds = new Map<string | symbol, number>()
  private readonly headers: Table<StoredSnapshot>
  private readonly pages: Table<Buffer>
  /** The position up to which commits may go. It is one snapshot behind, so a peer that lags a little needs none. */
  private readonly cuts: Table<number>
  private readonly tallies: Table<Tally>
  private readonly decoded = new LRUCache<string, Snapshot>({ max: CACHED })
  /** How far the search for unused pages has come. */
  private sweptTo: string | undefined = ''

  /** `read` decodes a header without checking its signature. A home may hold headers of an older format. */
  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log' | 'appender'>,
    readonly read = readSnapshot,
  ) {
    const { database, appender, stores } = replica
    this.headers = database.table('checkpoints')
    this.pages = database.table('checkpoint pages')
    this.cuts = database.table('cuts')
    this.tallies = database.table('tallies')
    this.tidier = replica.jobs.addResumable('drop old commits', () => this.tidy())
    appender.appended.on((store, records) => {
      const { added, replacing, ...others } = this.tally(store)
      const replaces = records.filter(
        (record) => 'version' in record && record.version.follows.length > 0,
      ).length
      this.tallies.put(storeKey(store.log), {
        ...others,
        added: added + records.length - replaces,
        // Each snapshot comes with an empty commit, which must not make the next one due.
        replacing: replacing + replaces + Math.min(1, records.length),
      })
    })
    stores.changed.on(() => this.sweep())
  }

  /** Until every holder has let go, no page of the log is deleted, even if no stored snapshot names it. */
  hold(holder: string | symbol, log: number): void {
    this.holds.set(holder, log)
  }

  letGo(holder: string | symbol): void {
    this.holds.delete(holder)
  }

  /** Pages that were fetched in vain stay until the next sweep, so that a second try resumes. */
  async holding(store: Store, work: () => Promise<void>): Promise<void> {
    const holder = Symbol()
    this.hold(holder, store.log)
    try {
      await work()
      // The pages of the snapshots that a new one has replaced were held until now.
      this.letGo(holder)
      this.sweep()
    } finally {
      this.letGo(holder)
    }
  }

  isBusy(store: Store): boolean {
    return [...this.holds.values()].includes(store.log)
  }

  tally(store: Store): Tally {
    return this.tallies.get(storeKey(store.log)) ?? { added: 0, replacing: 0 }
  }

  noteExpired(store: Store, objects = 1): void {
    const tally = this.tally(store)
    this.tallies.put(storeKey(store.log), { ...tally, expired: (tally.expired ?? 0) + objects })
  }

  /** Whether any of the snapshots that the store's rows follow has forgotten something. */
  forgets(store: Store): boolean {
    return this.lastForgotten(store) > 0
  }

  /** The time of the latest deletion that those snapshots leave out, or 0. */
  lastForgotten(store: Store): number {
    return Math.max(0, ...[...this.of(store), this.tally(store).dropped].map((it) => it?.forgotten ?? 0))
  }

  /** The commits that a snapshot must cover to stand in for those that were dropped. */
  needed(store: Store): KnowledgeVector {
    const { log } = this.replica
    return this.stillKnown(store, [...log.floor(store), ...(this.tally(store).dropped?.writers ?? [])])
  }

  /** A store's snapshots, starting with the one that covers the most commits. */
  of(store: Store): Snapshot[] {
    const size = ({ writers }: Snapshot): number => countMissing(writers, [])
    return [...scan(this.headers, storeKey(store.log))]
      .map(([key, { signed }]) => this.cached(key, signed))
      .sort((a, b) => size(b) - size(a))
  }

  /** Whether no stored snapshot covers this one. Rows that follow a dropped snapshot must meet a stored one again, too. */
  isNews(store: Store, { id, writers }: Snapshot): boolean {
    const again = this.tally(store).dropped && id
    return this.of(store).every((own) => own.id === again || countMissing(writers, own.writers) > 0)
  }

  /** Whether a rival commit has come since the snapshots were made. A newcomer would take them to cover it. */
  predatesFork(store: Store): boolean {
    const latest = this.replica.log.forkPositions(store).reduce((a, b) => Math.max(a, b), 0)
    const stored = latest > 0 ? [...scan(this.headers, storeKey(store.log))] : []
    return stored.length > 0 && stored.every(([, { position }]) => position < latest)
  }

  /** The commits that the stored snapshots cover between them. A writer's last entry is its highest. */
  reach(store: Store): KnowledgeVector {
    return this.of(store)
      .flatMap(({ writers }) => writers)
      .sort((a, b) => a.sequence - b.sequence)
  }

  /** Whether the stored snapshots stand in for every commit that has gone from the log. */
  coversFloor(store: Store): boolean {
    return countMissing(this.replica.log.floor(store), this.reach(store)) === 0
  }

  /** Commits have been taken out of the log. This drops the snapshots that cover any of them. */
  retract(store: Store, isInvalid: (snapshot: Snapshot) => boolean): void {
    const { log, database } = this.replica
    const invalid = this.of(store).filter(isInvalid)
    const forgotten = this.lastForgotten(store)
    const writers = this.stillKnown(store, [...this.needed(store), ...invalid.flatMap((it) => it.writers)])
    const dropped = invalid.length > 0 && forgotten > 0 ? { writers, forgotten } : this.tally(store).dropped
    for (const { id } of invalid) this.drop(store, id)
    // Commits that were about to be dropped may now be the only record of what they did.
    if (invalid.length > 0) this.cuts.delete(storeKey(store.log))
    const isLacking = !!dropped || !this.coversFloor(store)
    this.tallies.put(storeKey(store.log), { ...this.tally(store), isLacking, dropped })
    log.recomputeHeads(store, this.of(store))
    database.afterCommit(() => this.changed.emit(store))
    this.sweep()
  }

  /** Unlike `of`, `idsOf` and `header` decode nothing, so they work on a header that is damaged. */
  idsOf(store: Store): Hash[] {
    return [...scan(this.headers, storeKey(store.log))].map(([key]) => key.slice(4) as Hash)
  }

  header(store: Store, id: Hash): SignedSnapshot | undefined {
    return this.headers.get(storeKey(store.log) + id)?.signed
  }

  /** Forgets a snapshot that is damaged. */
  drop(store: Store, id: Hash): void {
    this.headers.delete(storeKey(store.log) + id)
  }

  dropPage(store: Store, hash: Hash): void {
    this.pages.delete(storeKey(store.log) + hash)
  }

  page(store: Store, hash: Hash): Buffer | undefined {
    return this.pages.get(storeKey(store.log) + hash)
  }

  putPage(store: Store, hash: Hash, page: Buffer): void {
    this.pages.put(storeKey(store.log) + hash, Buffer.from(page))
  }

  /** Stores a snapshot in place of those that it covers. Its pages must be here, and its commits known. */
  add(store: Store, snapshot: Snapshot, position: number): void {
    const prefix = storeKey(store.log)
    const isCovered = coveredBy(snapshot)
    for (const [key, older] of scan(this.headers, prefix)) {
      const { writers, lastCommits = [] } = this.cached(key, older.signed)
      const isOtherSide = lastCommits.some((id) => !isCovered(id))
      if (countMissing(writers, snapshot.writers) > 0 || isOtherSide) continue
      this.headers.delete(key)
      if (older.position > (this.cuts.get(prefix) ?? 0)) this.cuts.put(prefix, older.position)
    }
    const signed = { ...snapshot.signed, header: Buffer.from(snapshot.signed.header) }
    this.headers.put(prefix + snapshot.id, { signed, position })
    this.replica.log.covered.note(store, snapshot)
    const { isLacking, dropped } = this.tally(store)
    const stillLacks = isLacking && countMissing(this.needed(store), this.reach(store)) > 0
    if (isLacking) this.replica.log.recomputeHeads(store, this.of(store))
    this.tallies.put(prefix, {
      added: snapshot.records,
      replacing: 0,
      isLacking: stillLacks,
      dropped: stillLacks ? dropped : undefined,
    })
    this.replica.database.afterCommit(() => this.changed.emit(store))
    this.sweep()
  }

  sweep(): void {
    this.sweptTo = ''
    this.tidier.wake()
  }

  /** For each writer, the last of these commits that has not been taken out of the log. */
  private stillKnown(store: Store, commits: KnowledgeVector): KnowledgeVector {
    const highest = sequencesOf(commits.toSorted((a, b) => a.sequence - b.sequence))
    return this.replica.log.knowledge(store).flatMap(({ writer, sequence }) => {
      const last = Math.min(sequence, highest.get(writer) ?? 0)
      return last > 0 ? { writer, sequence: last } : []
    })
  }

  private cached(key: string, signed: SignedSnapshot): Snapshot {
    const snapshot = this.decoded.get(key) ?? this.read(signed)
    this.decoded.set(key, snapshot)
    return snapshot
  }

  private tidy(): boolean {
    const { stores, log } = this.replica
    const live = new Map(stores.all().map((store) => [storeKey(store.log), store]))
    for (const table of [this.headers, this.cuts, this.tallies]) {
      for (const [key] of scan<unknown>(table)) if (!live.has(key.slice(0, 4))) table.delete(key)
    }
    for (const [prefix, store] of live) if (log.cutSome(store, this.cuts.get(prefix) ?? 0, STEP)) return true
    if (this.sweptTo === undefined) return false
    const keys = this.pages.range({ after: this.sweptTo || undefined, limit: STEP / 16 }).map(([key]) => key)
    for (const key of keys) {
      const store = live.get(key.slice(0, 4))
      const hash = key.slice(4) as Hash
      const used = store && (this.isBusy(store) || this.of(store).some(({ pages }) => pages.includes(hash)))
      if (!used) this.pages.delete(key)
    }
    this.sweptTo = keys.at(-1)
    return keys.length > 0
  }
}
