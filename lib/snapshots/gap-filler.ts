import { ProtocolError } from '../base/errors.js'
import type { Job, Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { countMissing } from '../log/commit.js'
import { decodePage, isPastOf, type Snapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import type { Hash, ObjectId, StoreNumber } from '../model/ids.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Gap } from '../tree/gaps.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import { fetchPages } from './pages.js'
import type { SnapshotStore } from './snapshot-store.js'
import { isTrusted, readGenuine } from './trust.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'gaps' | 'log' | 'grants'>

/** A peer that lacks the pages fetches them when it is asked, so it is asked again. */
const RETRY_MS = [2000, 10_000]
const ASK_AGAIN_MS = 10 * 60_000

/**
 * A device that takes a snapshot's state without its history pages has a gap: old versions that it does not list. This
 * fetches the pages once they are wanted. The snapshot that left the gap may be gone by then, so any that covers it will do.
 */
export class GapFiller {
  readonly filled = new Signal<[Store]>()
  private readonly timers: Timers
  private readonly job: Job
  private retries = 0

  /** `connected` resolves once the network has had its chance to find peers. */
  constructor(
    private readonly replica: Parts,
    private readonly sync: Sync,
    private readonly snapshotStore: SnapshotStore,
    private readonly connected: () => Promise<void>,
  ) {
    const { exchange } = sync
    this.timers = replica.jobs.timers()
    this.job = replica.jobs.add('fetch history', () => this.fillAll(), { awaited: true })
    replica.gaps.changed.on(() => this.soon())
    exchange.peerOpenedStore.on((store) => this.wantedIn(store).length > 0 && this.soon())
    exchange.advanced.on(
      (store) => !this.timers.has('asked') && this.wantedIn(store).length > 0 && this.soon(),
    )
  }

  /** Fetches what the connected devices can give of these stores' history. The rest comes when one can. */
  async fetch(stores: readonly StoreNumber[]): Promise<void> {
    const { gaps } = this.replica
    if (!gaps.any) return
    for (const store of stores) gaps.want(store)
    await this.connected()
    await this.job.drain()
  }

  /** The same, if any of these files has versions that are not listed. */
  fetchFor(rows: readonly Row[]): Promise<void> | undefined {
    const lacking = rows.flatMap((row) => this.replica.gaps.storesHiding(row))
    return lacking.length > 0 ? this.fetch(lacking) : undefined
  }

  /** The gaps to fill now. A gap whose snapshot is still being applied must wait. */
  private wantedIn(store: Store): Gap[] {
    const { gaps, log } = this.replica
    return gaps
      .in(store.number)
      .filter((gap) => gap.wanted && countMissing(gap.writers, log.knowledge(store)) === 0)
  }

  private soon(): void {
    this.timers.cancel('retry')
    this.timers.once('asked', ASK_AGAIN_MS)
    this.retries = 0
    this.job.wake()
  }

  private async fillAll(): Promise<void> {
    for (const store of this.replica.stores.all()) {
      for (const peer of this.sync.peers.in(store)) {
        try {
          for (const gap of this.wantedIn(store)) await this.fill(peer, store, gap)
        } catch (error) {
          if (error instanceof ProtocolError) peer.drop(error)
          else if (!(error instanceof PeerUnavailable)) throw error
        }
      }
    }
    const delay = RETRY_MS[this.retries++]
    if (delay !== undefined && this.replica.stores.all().some((store) => this.wantedIn(store).length > 0))
      this.timers.once('retry', delay, () => this.job.wake())
  }

  private async fill(peer: Peer, store: Store, gap: Gap): Promise<void> {
    const { replica, snapshotStore } = this
    const { database, gaps, jobs } = replica
    const { snapshot: signed } = await peer.request('history', { store: store.id, knowledge: gap.writers })
    if (!signed || !peer.certificate) return
    const snapshot = readGenuine(store, signed)
    const { id, writers, history } = snapshot
    if (countMissing(gap.writers, writers) > 0 || (history.lacksBefore ?? -1) >= gap.latest) return
    if (
      !snapshotStore.of(store).some((own) => own.id === id) &&
      !isTrusted(replica, store, snapshot, peer.certificate)
    )
      return
    await snapshotStore.holding(store, async () => {
      await fetchPages(database, snapshotStore, peer, store, history.pages)
      for (const hash of history.pages) {
        if (!this.isCurrent(store)) return
        database.transact(() => this.applyPage(store, snapshot, hash, gap.since))
        await jobs.pause()
      }
      if (this.isCurrent(store)) database.transact(() => gaps.narrow(store, writers, history.lacksBefore))
    })
    snapshotStore.sweep()
    this.filled.emit(store)
  }

  private isCurrent(store: Store): boolean {
    return !this.replica.jobs.stopped && this.replica.stores.isIntact(store)
  }

  /** A history page adds only versions that the state here has replaced, so it changes nothing in the tree. */
  private applyPage(store: Store, { author }: Snapshot, hash: Hash, arrived: number): void {
    const { objects, history, identity, grants } = this.replica
    const rows = new Map<ObjectId, Row>()
    for (const record of decodePage(this.snapshotStore.page(store, hash) as Buffer)) {
      const row = objects.get({ store: store.number, id: record.object })
      if (!row || !isPastOf(row.state, record) || history.isExpired(row)) continue
      history.insert(row, record, arrived)
      rows.set(row.id, row)
      // What was written here may be kept under another store. It is opened to this store only if the user's own
      // device signed the snapshot, since another member could name any content.
      const isOwn = record.version.device === identity.device && author.user.id === identity.user.id
      if (record.type === 'body' && isOwn) grants.add(row, record.version.value.content)
    }
    for (const row of rows.values()) history.extended.emit(row)
  }
}
