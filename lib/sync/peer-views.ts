import type { Store } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Peer } from './peer.js'

/** What one peer is known to have of one store. */
export interface PeerView {
  heads: readonly Hash[]
  /** Pulling brought nothing that could be used, so it is not tried again until these heads change. */
  madeNoProgress: boolean
  /** Our heads as it last heard them. */
  told?: string
  opened?: boolean
  failures?: number
  /** How often a pull was given up for another peer's, and the number of the last pull. */
  stalls?: number
  turn?: number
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

  /** Makes one if need be, which is not kept for a peer that has left. */
  of(peer: Peer, store: Store): PeerView {
    const views = this.byPeer.get(peer) ?? new Map<StoreNumber, PeerView>()
    const view = views.get(store.number) ?? { heads: [], madeNoProgress: false }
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
