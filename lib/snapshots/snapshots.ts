import type { Job, Timers } from '../base/jobs.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import { readSnapshot, type SignedSnapshot } from '../log/snapshot.js'
import { isClearing, type Store } from '../log/stores.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Replica } from '../tree/replica.js'
import { Applier } from './applier.js'
import { GapFiller } from './gap-filler.js'
import { HistoryProvider } from './history-provider.js'
import { makeSnapshot } from './maker.js'
import { fetchPages } from './pages.js'
import { SnapshotStore } from './snapshot-store.js'
import { isTrusted, readGenuine } from './trust.js'

const SETTLE_MS = 5000
const ASK_AGAIN_MS = 10 * 60_000
/** A commit takes about as many bytes as this many records of a snapshot. */
const RECORDS_PER_COMMIT = 3
/** An owner that cannot fetch the history waits for it until the log is this many times overdue. */
const PATIENCE = 8

/**
 * Bounds each store's log. Owners make snapshots, since one also states the member list; every other device
 * takes theirs. A peer is offered one in place of commits that have gone, or that would cost more.
 */
export class Snapshots {
  readonly filler: GapFiller
  readonly snapshotStore: SnapshotStore
  private readonly applier: Applier
  private readonly provider: HistoryProvider
  private readonly timers: Timers
  private readonly job: Job

  /** `prune` thins history, which a snapshot carries. `connected` resolves once peers have been looked for. */
  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
    private readonly prune: () => Promise<unknown>,
    connected: () => Promise<void>,
    /** A snapshot is due when the log has this many replaced records, and half as many as the tree has records. */
    private readonly leastWaste = 2000,
  ) {
    const { peers, exchange } = sync
    this.snapshotStore = new SnapshotStore(replica)
    this.applier = new Applier(replica, this.snapshotStore)
    this.filler = new GapFiller(replica, sync, this.snapshotStore, connected)
    this.provider = new HistoryProvider(replica, this.snapshotStore, peers)
    this.timers = replica.jobs.timers()
    const renew = (): Promise<void> => this.renew().catch((error: unknown) => void unlessUnavailable(error))
    this.job = replica.jobs.add('make a checkpoint', renew, { awaited: true })
    exchange.snapshots = {
      offer: (store, theirs) => this.offer(store, theirs),
      take: (...args) => this.take(...args),
    }
    peers.onQuery('snapshot', (peer, query) => ({
      snapshot: this.snapshotStore.of(peers.requireStore(peer, query.store))[0]?.signed,
    }))
    peers.onQuery('page', (peer, query) => ({
      page: this.snapshotStore.page(peers.requireStore(peer, query.store), query.hash),
    }))
    for (const signal of [
      exchange.advanced,
      replica.outbox.committed,
      exchange.peerOpenedStore,
      this.filler.filled,
      this.provider.askedInVain,
    ])
      signal.on((store) => this.consider(store))
  }

  /** Makes or fetches one now, due or not. */
  async replace(store: Store): Promise<void> {
    if (this.replica.stores.ownRole(store.number) !== 'owner') return this.borrow(store)
    await this.filler.fetch([store.number])
    await this.replica.republisher.job.drain()
    await this.make(store)
  }

  private isDue(store: Store, times = 1): boolean {
    const { added, replacing, ousting } = this.snapshotStore.tally(store)
    // An ousting may be disputed, and must not lie behind an older snapshot that the other side declines.
    const outdated = !!ousting && this.replica.log.floor(store).length > 0
    return (
      (outdated ||
        this.provider.needsSnapshot(store) ||
        replacing >= times * Math.max(this.leastWaste, added / 2)) &&
      !isClearing(store) &&
      !this.snapshotStore.isBusy(store)
    )
  }

  /** A snapshot replaces those before it, so it should not be made without their history. */
  private awaitsHistory(store: Store): boolean {
    const { gaps } = this.replica
    gaps.want(store.number)
    return gaps.in(store.number).length > 0 && !this.isDue(store, PATIENCE)
  }

  private consider(store: Store): void {
    if (this.job.current || !this.isDue(store)) return
    const owns = this.replica.stores.ownRole(store.number) === 'owner'
    if (owns ? this.awaitsHistory(store) : this.timers.has(store.log)) return
    if (!owns) this.timers.once(store.log, ASK_AGAIN_MS)
    this.job.wake(SETTLE_MS)
  }

  private async renew(): Promise<void> {
    const { stores, republisher } = this.replica
    await this.prune()
    for (const { number } of stores.all()) {
      const store = stores.get(number)
      if (!store || !this.isDue(store) || !republisher.job.idle) continue
      if (stores.ownRole(number) !== 'owner') await this.borrow(store)
      else if (!this.awaitsHistory(store)) await this.make(store)
    }
  }

  private make(store: Store): Promise<void> {
    const { outbox, database } = this.replica
    if (!outbox.isEmpty(store.number)) database.transact(() => outbox.commitNow(store, []))
    return this.snapshotStore.holding(store, () =>
      makeSnapshot(this.replica, this.snapshotStore, store, () => !this.replica.jobs.stopped),
    )
  }

  /** Fetches a snapshot that covers only what is here already, for the sake of dropping commits. */
  private async borrow(store: Store): Promise<void> {
    for (const peer of this.sync.peers.in(store)) {
      const { snapshot: signed } = await peer
        .request('snapshot', { store: store.id })
        .catch(() => ({ snapshot: undefined }))
      const writers = signed && readSnapshot(signed).writers
      const isNews =
        writers && this.snapshotStore.of(store).every((own) => countMissing(writers, own.writers) > 0)
      if (
        isNews &&
        countMissing(writers, this.replica.log.knowledge(store)) === 0 &&
        (await this.take(peer, store, signed).catch(unlessUnavailable))
      )
        return
    }
  }

  private offer(store: Store, theirs: KnowledgeVector): SignedSnapshot | undefined {
    const gone = countMissing(this.replica.log.floor(store), theirs) > 0
    return this.snapshotStore.of(store).find(({ writers, records, history }) => {
      const missing = countMissing(writers, theirs)
      const isNewcomer = missing === countMissing(writers, [])
      const cost = records + (isNewcomer ? 0 : history.records)
      return missing > 0 && (gone || missing * RECORDS_PER_COMMIT > cost)
    })?.signed
  }

  /** Returns whether it was taken. */
  private async take(peer: Peer, store: Store, signed: SignedSnapshot): Promise<boolean> {
    const { database, log, gaps } = this.replica
    const snapshot = readGenuine(store, signed)
    if (this.applier.isApplying(store)) await this.applier.job.drain()
    if (!peer.certificate || !isTrusted(this.replica, store, snapshot, peer.certificate)) return false
    // One that brings nothing new leaves no gap to fill, yet this device must be able to hand its history on.
    const withHistory =
      countMissing(snapshot.writers, log.knowledge(store)) === 0 && gaps.in(store.number).length === 0
    const pages = [...snapshot.pages, ...(withHistory ? snapshot.history.pages : [])]
    await this.snapshotStore.holding(store, async () => {
      await fetchPages(database, this.snapshotStore, peer, store, pages)
      await this.applier.apply(store, snapshot)
    })
    return true
  }
}

function unlessUnavailable(error: unknown): false {
  if (error instanceof PeerUnavailable) return false
  throw error
}
