import { countMissing, type KnowledgeVector } from '../log/commit.js'
import type { SignedSnapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import type { SnapshotSource } from '../sync/exchange.js'
import type { Peer } from '../sync/peer.js'
import type { Uses } from '../tree/replica.js'
import { Applier } from './applier.js'
import { fetchPages } from './pages.js'
import { SnapshotStore } from './snapshot-store.js'
import { isTrusted, readGenuine } from './trust.js'

type Parts = Uses<'identity' | 'stores' | 'history' | 'gaps' | 'tree' | 'log' | 'accessLog'>

/** A commit takes about as many bytes as this many records of a snapshot. */
const RECORDS_PER_COMMIT = 3

/** Offers a peer a snapshot in place of commits that have gone or would cost more, and takes the ones peers offer. */
export class SnapshotTransfer implements SnapshotSource {
  readonly snapshotStore: SnapshotStore
  private readonly applier: Applier

  constructor(private readonly replica: Parts) {
    this.snapshotStore = new SnapshotStore(replica)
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

  async take(peer: Peer, store: Store, signed: SignedSnapshot): Promise<boolean> {
    const { database, log, gaps } = this.replica
    const snapshot = readGenuine(store, signed)
    if (this.applier.isApplying(store)) await this.applier.job.drain()
    if (!peer.certificate || !isTrusted(this.replica, store, snapshot, peer.certificate)) return false
    // A snapshot that brings nothing new opens no gap, so its history pages would never be fetched later. This device
    // needs them to hand the history on.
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
