import type { Job, Timers } from '../base/jobs.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import { isClearing, type Store } from '../log/stores.js'
import { PeerUnavailable } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Uses } from '../tree/replica.js'
import { DeviceProgress } from './device-progress.js'
import { SnapshotFollower } from './follower.js'
import { makeSnapshot } from './maker.js'
import { Omissions } from './omissions.js'
import { isReverting } from './replay.js'
import type { SnapshotStore } from './snapshot-store.js'
import type { SnapshotTransfer } from './snapshot-transfer.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'feed'
  | 'copies'
  | 'stores'
  | 'history'
  | 'unlisted'
  | 'log'
  | 'appender'
  | 'memberLog'
  | 'outbox'
  | 'republisher'
>

const SETTLE_MS = 5000
const LACKING_MS = 30_000
const ASK_AGAIN_MS = 10 * 60_000

/**
 * Keeps each store's log from growing for ever, by deciding when a new snapshot is due. A snapshot is a store's signed
 * state after some commits (log/snapshot.ts), and lets those commits be dropped. Only owners make snapshots
 * (maker.ts), since one speaks for every writer. Every other device fetches theirs (snapshot-transfer.ts).
 */
export class Snapshots {
  readonly snapshotStore: SnapshotStore
  private readonly timers: Timers
  private readonly job: Job
  private readonly follower: SnapshotFollower
  private readonly progress: DeviceProgress

  /** `prune` thins history, whose size a snapshot states. */
  constructor(
    private readonly replica: Parts,
    private readonly sync: Sync,
    private readonly transfer: SnapshotTransfer,
    private readonly prune: () => Promise<unknown>,
    /** A snapshot is due when the log has this many replaced records, and half as many as the tree has records. */
    private readonly leastWaste = 2000,
  ) {
    const { peers, exchange } = sync
    this.snapshotStore = transfer.snapshotStore
    this.timers = replica.jobs.timers()
    const renew = (): Promise<void> => this.renew().catch((error: unknown) => void unlessUnavailable(error))
    this.job = replica.jobs.add('make a snapshot', renew, { awaited: true })
    peers.onQuery('snapshot', async (peer, query) => {
      if (query.covering) await this.makeCovering(peers.requireStore(peer, query.store), query.covering)
      const all = this.snapshotStore.of(peers.requireStore(peer, query.store))
      return { snapshot: all.find(({ id }) => id === (query.id ?? id))?.signed }
    })
    peers.onQuery('page', (peer, query) => ({
      page: this.snapshotStore.page(peers.requireStore(peer, query.store), query.hash),
    }))
    for (const signal of [
      exchange.advanced,
      replica.outbox.committed,
      exchange.peerOpenedStore,
      this.snapshotStore.changed,
    ])
      signal.on((store) => this.consider(store))
    replica.history.expired.on(({ store }) =>
      this.snapshotStore.noteExpired(replica.stores.latest({ number: store })),
    )
    replica.history.pruned.on(() => replica.stores.all().forEach((store) => this.consider(store)))
    this.follower = new SnapshotFollower(replica, sync, transfer)
    this.progress = new DeviceProgress(replica, sync)
    this.progress.released.on((store, objects) => {
      this.snapshotStore.noteExpired(store, objects)
      replica.database.afterCommit(() => this.consider(store))
    })
  }

  /** Makes or fetches a snapshot now, due or not. */
  async replace(store: Store): Promise<void> {
    if (this.replica.stores.ownRole(store.number) !== 'owner') return this.fetchFromPeer(store)
    await this.replica.republisher.job.drain()
    await this.make(store)
  }

  private isDue(store: Store): boolean {
    const { added, replacing, expired = 0, isLacking } = this.snapshotStore.tally(store)
    const owns = this.replica.stores.ownRole(store.number) === 'owner'
    const mayForget = owns && expired >= Math.max(this.leastWaste / 40, added / 16)
    return (
      (mayForget ||
        !!isLacking ||
        this.snapshotStore.predatesFork(store) ||
        replacing >= Math.max(this.leastWaste, added / 2)) &&
      !isClearing(store) &&
      !this.snapshotStore.isBusy(store)
    )
  }

  private consider(store: Store): void {
    if (this.job.current || !this.isDue(store)) return
    const owns = this.replica.stores.ownRole(store.number) === 'owner'
    if (!owns && !this.snapshotStore.tally(store).isLacking && this.timers.has(store.log)) return
    if (!owns) this.timers.once(store.log, ASK_AGAIN_MS)
    this.job.wake(SETTLE_MS)
  }

  private async renew(): Promise<void> {
    const { stores, republisher } = this.replica
    await this.prune()
    for (const { number } of stores.all()) {
      const store = stores.get(number)
      if (!store || !this.isDue(store) || !republisher.job.idle) continue
      const { isLacking } = this.snapshotStore.tally(store)
      if (stores.ownRole(number) !== 'owner') await this.fetchFromPeer(store)
      else await this.make(store)
      // The owner may have been busy, or have lacked a commit. With no peer, the next one to connect is asked.
      if (isLacking && this.sync.peers.in(store).length > 0)
        this.timers.once('lacking', LACKING_MS, () => stores.all().forEach((each) => this.consider(each)))
    }
  }

  /** A device that has dropped an invalid snapshot cannot finish its revert until it has another. */
  private async makeCovering(store: Store, commits: KnowledgeVector): Promise<void> {
    const { stores, log, republisher } = this.replica
    const covers = (vector: KnowledgeVector = []): boolean => countMissing(commits, vector) === 0
    if (covers(this.snapshotStore.of(store)[0]?.writers) || !covers(log.knowledge(store))) return
    if (stores.ownRole(store.number) === 'owner' && !this.snapshotStore.isBusy(store) && republisher.job.idle)
      await this.make(store)
  }

  /** During a revert the rows hold records that are in no commit, so no snapshot is made of them. */
  private make(store: Store): Promise<void> {
    const { outbox, database } = this.replica
    const isWanted = (): boolean =>
      !this.replica.jobs.stopped &&
      !isReverting(database, store.number) &&
      !this.transfer.applier.isApplying(store)
    if (!isWanted()) return Promise.resolve()
    // Others know a snapshot for a newer one by the commits that it counts. A rival does not count, nor does forgetting.
    database.transact(() => outbox.commitNow(store, []))
    return this.snapshotStore.holding(store, async () => {
      const position = this.replica.log.length(store)
      const forgotten = this.snapshotStore.lastForgotten(store)
      const omissions = new Omissions(this.replica, forgotten, this.progress.in(store))
      const snapshot = await makeSnapshot(this.replica, this.snapshotStore, store, omissions, isWanted)
      this.progress.noteHeldBack(store, omissions.heldBack, position)
      if (snapshot) await this.transfer.applier.apply(store, snapshot)
      else this.follower.announce(store)
    })
  }

  /** Fetches a snapshot that covers only what is here already, for the sake of dropping commits. */
  private async fetchFromPeer(store: Store): Promise<void> {
    const covering = this.snapshotStore.tally(store).isLacking ? this.snapshotStore.needed(store) : undefined
    for (const peer of this.sync.peers.in(store)) {
      const { snapshot: signed } = await peer
        .request('snapshot', { store: store.id, covering })
        .catch(() => ({ snapshot: undefined }))
      if (!signed) continue
      const snapshot = this.snapshotStore.read(signed)
      const { writers } = snapshot
      if (
        this.snapshotStore.isNews(store, snapshot) &&
        (covering
          ? countMissing(covering, writers)
          : countMissing(writers, this.replica.log.knowledge(store))) === 0 &&
        (await this.transfer.take(peer, store, signed).catch(unlessUnavailable))
      )
        return
    }
  }
}

function unlessUnavailable(error: unknown): false {
  if (error instanceof PeerUnavailable) return false
  throw error
}
