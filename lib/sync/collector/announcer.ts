import type { Timers } from '../../base/jobs.js'
import type { Table } from '../../db/database.js'
import { storeKey } from '../../log/keys.js'
import type { Store } from '../../log/stores.js'
import { bloomFilter, MAX_FILTER_OBJECTS } from '../../model/bloom.js'
import type { ObjectId, StoreNumber } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'
import type { Exchange } from '../exchange.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'

const GATHER_MS = 50

/**
 * The sending side of the Collector: tells each peer, as a Bloom filter, which objects this device has gained
 * content for.
 *
 * The paper keeps two sets for each peer: S_x, which it has yet to be told, and S_h, which it has been told. Here all
 * peers share one availability log, in which each object stands once, at its latest gain. A peer's S_h lies up to the
 * position that it has acknowledged, and its S_x after that. So an object that changes again while a set is on its way
 * is still in S_x after the acknowledgement.
 */
export class Announcer {
  private readonly acknowledged: Table<number>
  /** The position that each peer has been sent and has not acknowledged. */
  private readonly awaited = new WeakMap<Peer, Map<StoreNumber, number>>()
  private readonly timers: Timers

  constructor(
    private readonly replica: Uses<'stores' | 'localContent' | 'log' | 'outbox'>,
    private readonly peers: Peers,
    private readonly exchange: Exchange,
  ) {
    this.acknowledged = replica.database.table('acknowledged')
    this.timers = replica.jobs.timers()
    exchange.peerOpenedStore.on((store, peer) => {
      this.awaited.get(peer)?.delete(store.number)
      this.send(peer, store)
    })
    replica.localContent.availability.grew.on((store) => this.sendSoon(store))
    replica.outbox.committed.on(({ number }) => this.sendSoon(number))
    peers.onStoreNotice('set taken', (peer, store, { upTo }) => {
      if (this.awaited.get(peer)?.get(store.number) !== upTo) return
      this.awaited.get(peer)?.delete(store.number)
      replica.database.transact(() => this.acknowledged.put(keyOf(store, peer), upTo))
      this.sendSoon(store.number)
    })
  }

  /** Whether S_x for the peer is not empty. */
  hasNewsFor(peer: Peer): boolean {
    return this.peers
      .storesOf(peer)
      .some((store) => this.exchange.hasOpened(peer, store) && this.untold(store, peer, 1).length > 0)
  }

  /** The first entries of the peer's S_x. */
  private untold(store: Store, peer: Peer, limit: number): { id: ObjectId; sequence: number }[] {
    const position = this.acknowledged.get(keyOf(store, peer)) ?? 0
    return this.replica.localContent.availability.after(store.number, position, limit)
  }

  private sendSoon(number: StoreNumber): void {
    if (this.peers.connected().length === 0) return
    this.timers.once(number, GATHER_MS, () => {
      const store = this.replica.stores.get(number)
      if (store) for (const peer of this.peers.in(store)) this.send(peer, store)
    })
  }

  private send(peer: Peer, store: Store): void {
    const awaited = this.awaited.get(peer) ?? new Map<StoreNumber, number>()
    if (awaited.has(store.number) || !this.exchange.hasOpened(peer, store)) return
    const gained = this.untold(store, peer, MAX_FILTER_OBJECTS)
    const upTo = gained.at(-1)?.sequence
    if (upTo === undefined) return
    this.awaited.set(peer, awaited.set(store.number, upTo))
    const filter = bloomFilter(gained.map(({ id }) => id))
    const heads = this.replica.log.heads(store)
    peer.notify({ type: 'set', store: store.id, heads, filter, count: gained.length, upTo })
  }
}

function keyOf(store: Store, peer: Peer): string {
  return storeKey(store.log) + peer.device
}
