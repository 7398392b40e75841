import { ProtocolError } from '../base/errors.js'
import type { Job, Timers } from '../base/jobs.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import type { Store } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Uses } from '../tree/replica.js'
import type { SnapshotTransfer } from './snapshot-transfer.js'

interface Announced {
  readonly peer: Peer
  readonly store: StoreNumber
  readonly id: Hash
  readonly knowledge: KnowledgeVector
  readonly forgets: boolean
}

const MAX_ANNOUNCED = 256
const RETRY_MS = 3000
const ASK_AGAIN_MS = 60_000

/**
 * Devices agree on what is forgotten only if they follow the same snapshots. So each tells its peers of its own, and
 * once anything is forgotten, takes every snapshot that those which it has do not cover.
 */
export class SnapshotFollower {
  private readonly job: Job
  /** Each is named after an announcement whose peer could not deliver, and which rests meanwhile. */
  private readonly resting: Timers
  private readonly announced = new Map<Peer, Announced[]>()

  constructor(
    private readonly replica: Uses<'stores' | 'log'>,
    private readonly sync: Pick<Sync, 'peers' | 'exchange'>,
    private readonly transfer: SnapshotTransfer,
  ) {
    const { peers, exchange } = sync
    this.job = replica.jobs.add("follow a peer's snapshot", () => this.follow(), {
      awaited: true,
      retryMs: RETRY_MS,
    })
    this.resting = replica.jobs.timers()
    peers.onStoreNotice('has snapshot', (peer, { number }, { id, knowledge, forgets }) => {
      const others = (this.announced.get(peer) ?? []).filter((it) => it.id !== id).slice(-MAX_ANNOUNCED)
      this.announced.set(peer, [...others, { peer, store: number, id, knowledge, forgets }])
      this.job.wake()
    })
    peers.left.on((peer) => this.announced.delete(peer))
    exchange.peerOpenedStore.on((store, peer) => this.announce(store, [peer]))
    exchange.advanced.on(() => this.next() && this.job.wake())
    transfer.applier.applied.on((store) => {
      this.announce(store)
      exchange.advanced.emit(store)
    })
  }

  announce(store: Store, peers = this.sync.peers.in(store)): void {
    for (const { id, writers, forgotten } of this.transfer.snapshotStore.of(store)) {
      const knowledge = writers.map(({ writer, sequence }) => ({ writer, sequence }))
      const notice = {
        type: 'has snapshot',
        store: store.id,
        id,
        knowledge,
        forgets: !!forgotten,
      } as const
      for (const peer of peers) peer.notify(notice)
    }
  }

  /** A snapshot with commits that are not here yet waits, since the pull brings those or the snapshot itself. */
  private next(): Announced | undefined {
    const { stores, log } = this.replica
    const { snapshotStore } = this.transfer
    return [...this.announced.values()].flat().find((announced) => {
      const { knowledge, forgets } = announced
      const store = stores.get(announced.store)
      return (
        !!store &&
        !this.resting.has(announced) &&
        (forgets || snapshotStore.forgets(store)) &&
        snapshotStore.of(store).every(({ writers }) => countMissing(knowledge, writers) > 0) &&
        countMissing(knowledge, log.knowledge(store)) === 0
      )
    })
  }

  /** A peer announces a snapshot only once, so the announcement stays if either device fails. */
  private async follow(): Promise<void> {
    await this.transfer.applier.job.drain()
    for (let next = this.next(); next; next = this.next()) {
      const { peer, id } = next
      const store = this.replica.stores.latest({ number: next.store })
      try {
        const { snapshot } = await peer.request('snapshot', { store: store.id, id })
        if (snapshot) await this.transfer.take(peer, store, snapshot)
        const rest = this.announced.get(peer)?.filter((it) => it !== next)
        if (rest) this.announced.set(peer, rest)
      } catch (error) {
        if (error instanceof ProtocolError) peer.drop(error)
        else if (!(error instanceof PeerUnavailable)) throw error
        this.resting.once(next, ASK_AGAIN_MS, () => this.next() && this.job.wake())
      }
    }
  }
}
