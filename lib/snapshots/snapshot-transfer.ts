import { must } from '../base/assert.js'
import { ProtocolError } from '../base/errors.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import { decodePage, type SignedSnapshot, type Snapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { coveredBy } from '../log/trails.js'
import { kindOf, sha256, type Hash } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { SnapshotSource } from '../sync/exchange.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { Uses } from '../tree/replica.js'
import { Applier } from './applier.js'
import { isReverting } from './replay.js'
import { SnapshotStore } from './snapshot-store.js'
import { isTrusted, requireGenuine } from './trust.js'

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
  | 'memberLog'
  | 'forks'
>

/** A commit takes about as many bytes as this many records of a snapshot. */
const RECORDS_PER_COMMIT = 3
const PAGES_AT_ONCE = 16

/** Offers a peer a snapshot in place of commits that have gone or would cost more, and takes the ones peers offer. */
export class SnapshotTransfer implements SnapshotSource {
  readonly snapshotStore: SnapshotStore
  readonly applier: Applier

  constructor(
    private readonly replica: Parts,
    read: SnapshotStore['read'],
  ) {
    this.snapshotStore = new SnapshotStore(replica, read)
    this.applier = new Applier(replica, this.snapshotStore)
  }

  offer(store: Store, theirs: KnowledgeVector): SignedSnapshot | undefined {
    const gone = countMissing(this.replica.log.floor(store), theirs) > 0
    return this.snapshotStore.of(store).find(({ writers, records, history }) => {
      const missing = countMissing(writers, theirs)
      const isNewcomer = missing === countMissing(writers, [])
      const cost = records + (isNewcomer ? 0 : history.records)
      return missing > 0 && (gone || missing * RECORDS_PER_COMMIT > cost)
    })?.signed
  }

  covering(store: Store, id: Hash): SignedSnapshot | undefined {
    return this.snapshotStore.of(store).find((snapshot) => coveredBy(snapshot)(id))?.signed
  }

  async take(peer: Peer, store: Store, signed: SignedSnapshot): Promise<boolean> {
    const snapshot = this.snapshotStore.read(signed)
    requireGenuine(store, snapshot)
    if (this.applier.isApplying(store)) await this.applier.job.drain()
    if (!this.replica.stores.isIntact(store) || !isTrusted(this.replica, store, snapshot)) return false
    await this.snapshotStore.holding(store, async () => {
      await this.fetchPages(peer, store, snapshot.pages)
      if (this.replica.log.lacksPartOf(store, snapshot))
        await this.replica.forks.beforeSnapshot(
          store,
          snapshot,
          this.snapshotStore.of(store),
          peer.device,
          () => this.stateOf(store, snapshot),
        )
      await this.applier.apply(store, snapshot)
    })
    return true
  }

  /** Fetches and stores those of the pages that are not here yet. */
  private async fetchPages(peer: Peer, store: Store, hashes: readonly Hash[]): Promise<void> {
    const { snapshotStore } = this
    const { database } = this.replica
    const fetch = async (hash: Hash): Promise<void> => {
      const { page } = await peer.request('page', { store: store.id, hash })
      if (!page) throw new PeerUnavailable('the device lacks a page of the snapshot')
      if (sha256(page) !== hash) throw new ProtocolError('a page does not match its hash')
      const anchors = decodePage(page).some(({ object }) => kindOf(object) === 'anchor')
      if (anchors && store.access.founding) throw new ProtocolError('a shared folder holds another')
      database.transact(() => snapshotStore.putPage(store, hash, page))
    }
    const absent = hashes.filter((hash) => !snapshotStore.page(store, hash))
    while (absent.length > 0) {
      await Promise.all(absent.splice(0, PAGES_AT_ONCE).map(fetch))
      await database.backpressure()
    }
  }

  followed(store: Store): string {
    const { snapshotStore } = this
    // Rows that follow a dropped snapshot need not equal those of any other device.
    if (snapshotStore.tally(store).dropped) return this.replica.identity.device.slice(0, 16)
    return snapshotStore.forgets(store) ? sha256(...snapshotStore.idsOf(store).sort()).slice(0, 16) : ''
  }

  isRewriting(store: Store): boolean {
    return this.applier.isApplying(store) || isReverting(this.replica.database, store.number)
  }

  private *stateOf(store: Store, { pages }: Snapshot): Generator<ObjectRecord> {
    for (const hash of pages)
      yield* decodePage(must(this.snapshotStore.page(store, hash), 'the pages were fetched'))
  }
}
