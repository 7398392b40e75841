import type { Store } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Peer } from './peer.js'

/** What one peer is known to have of one store. */
export interface PeerView {
  heads: readonly Hash[]
  /** A pull brought nothing that could be used, so there is no other until the peer's heads change. */
  madeNoProgress: boolean
  /** This device's heads as the peer last heard them, joined with commas. */
  toldHeads?: string
  /** Whether the peer has told its heads. */
  opened: boolean
  /** How many pulls the peer has turned down since its heads changed. */
  failures: number
  /** How many pulls were too slow, and were given up for another peer's. */
  stalls: number
  /** The number of the last pull from this peer, counted over all peers. */
  lastPull: number
}

const UNKNOWN: PeerView = {
  heads: [],
  madeNoProgress: false,
  opened: false,
  failures: 0,
  stalls: 0,
  lastPull: 0,
}

/** The views of all connected peers. */
export class PeerViews {
  private readonly byPeer = new Map<Peer, Map<StoreNumber, PeerView>>()

  get empty(): boolean {
    return this.byPeer.size === 0
  }

  find(peer: Peer, store: Store): PeerView | undefined {
    return this.byPeer.get(peer)?.get(store.number)
  }

  /** Makes a view if there is none. For a peer that has left, the new view is not kept. */
  of(peer: Peer, store: Store): PeerView {
    const views = this.byPeer.get(peer) ?? new Map<StoreNumber, PeerView>()
    const view = views.get(store.number) ?? { ...UNKNOWN }
    if (peer.open) this.byPeer.set(peer, views.set(store.number, view))
    return view
  }

  forget(peer: Peer, store: Store): void {
    this.byPeer.get(peer)?.delete(store.number)
  }

  forgetAllBut(peer: Peer, stores: readonly Store[]): void {
    const views = this.byPeer.get(peer)
    for (const number of views?.keys() ?? [])
      if (!stores.some((store) => store.number === number)) views?.delete(number)
  }

  forgetPeer(peer: Peer): void {
    this.byPeer.delete(peer)
  }
}
