import { ProtocolError } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { countMissing, readCommit, type Commit } from '../log/commit.js'
import { Quarantine } from '../log/quarantine.js'
import type { SignedSnapshot } from '../log/snapshot.js'
import { isCatchingUp, type Store } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Outcome } from '../tree/inbox.js'
import type { Replica } from '../tree/replica.js'
import type { PeerView, PeerViews } from './peer-views.js'
import { PeerTooSlow, PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'

export interface PullerOwner {
  /** Whether a fault of this device's own, such as a full disk, is being waited out. */
  isHalted(): boolean
  fail(error: unknown): void
  receive(store: Store, commit: Commit, quarantine: Quarantine): Outcome
  takeSnapshot(peer: Peer, store: Store, signed: SignedSnapshot): Promise<unknown>
  announceSoon(store: Store): void
  /** Starts afresh with a peer. */
  greet(peer: Peer): void
  /** No peer has anything more to pull. */
  ended(store: Store): void
}

interface Source {
  readonly peer: Peer
  readonly store: Store
  readonly view: PeerView
}

export const RETRY_MS = 3000
const STALL_MS = 1000
const MAX_RETRIES = 3

/** Fetches the commits that peers have and this device lacks, by its knowledge vector. */
export class Puller {
  private readonly pulling = new Set<StoreNumber>()
  private readonly timers: Timers
  private turns = 0

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
    private readonly views: PeerViews,
    private readonly owner: PullerOwner,
  ) {
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => replica.stores.all().some(({ number }) => this.pulling.has(number)))
  }

  isPulling(store: StoreNumber): boolean {
    return this.pulling.has(store)
  }

  hasAll(store: Store, heads: readonly Hash[]): boolean {
    return heads.every((head) => this.replica.log.has(store, head))
  }

  /** One pull at a time for each store, so that each commit is fetched once. */
  async catchUp(number: StoreNumber): Promise<void> {
    if (this.pulling.has(number) || this.owner.isHalted()) return
    const { nameConflicts, stores } = this.replica
    let [next] = this.sources(number)
    if (!next) return
    this.pulling.add(number)
    for (; next && !this.owner.isHalted(); [next] = this.sources(number)) {
      const { peer, store, view } = next
      const asked = view.heads
      view.turn = ++this.turns
      this.watchForStall(next)
      try {
        nameConflicts.suspend(number, peer.device)
        await this.pull(peer, store, view)
        if (peer.open && view.heads === asked && !this.hasAll(store, asked)) view.madeNoProgress = true
        if (view.madeNoProgress || this.hasAll(store, asked)) this.caughtUp(store, peer)
      } catch (error) {
        if (error instanceof ProtocolError) peer.drop(error)
        else if (error instanceof PeerTooSlow) view.stalls = (view.stalls ?? 0) + 1
        else if (!(error instanceof PeerUnavailable)) this.owner.fail(error)
        else if (peer.open) this.rest(peer, store, view)
      }
      this.timers.cancel(next)
    }
    this.pulling.delete(number)
    nameConflicts.resume(number)
    const store = stores.get(number)
    if (store) this.owner.ended(store)
  }

  /** Peers take turns, so that one with endless news cannot shut out the rest. */
  private sources(number: StoreNumber): Source[] {
    const store = this.replica.stores.get(number)
    if (!store) return []
    return this.peers
      .in(store)
      .flatMap((peer) => {
        const view = this.views.find(peer, store)
        return view && !view.madeNoProgress && !this.hasAll(store, view.heads) ? [{ peer, store, view }] : []
      })
      .sort((a, b) => (a.view.turn ?? 0) - (b.view.turn ?? 0))
  }

  /** A late reply is given up if another peer has news. If all are slow, each gets twice as long next time. */
  private watchForStall(source: Source): void {
    const { peer, store, view } = source
    this.timers.once(source, STALL_MS, () => {
      const others = this.sources(store.number).filter((other) => other.peer !== peer)
      const stalls = Math.min(view.stalls ?? 0, ...others.map((other) => other.view.stalls ?? 0))
      if (others.length > 0) {
        peer.abandon(
          STALL_MS * 2 ** stalls,
          (query) => (query.type === 'pull' || query.type === 'page') && query.store === store.id,
        )
      }
      this.watchForStall(source)
    })
  }

  caughtUp({ number }: Store, peer: Peer): void {
    const { nameConflicts, stores, database } = this.replica
    const store = stores.get(number)
    nameConflicts.caughtUp(number, peer.device)
    // A sibling that is itself half-way through a replay does not count.
    if (
      !store ||
      !isCatchingUp(store) ||
      this.replica.log.length(store) === 0 ||
      !stores.roleOf(store, this.replica.identity.certificate)
    )
      return
    database.transact(() => stores.caughtUp(store))
  }

  /**
   * Goes on for as long as it gets somewhere, even if the peer turns out to have been removed: a later commit
   * may bring it back, and rights are checked on each commit anyway.
   */
  private async pull(peer: Peer, store: Store, view: PeerView): Promise<void> {
    const { log, database, env, stores } = this.replica
    const quarantine = new Quarantine()
    let declined = false
    for (let progress = true; progress && !this.hasAll(store, view.heads);) {
      const knowledge = quarantine.raise(log.knowledge(store))
      const { commits, snapshot } = await peer.request('pull', { store: store.id, knowledge, declined })
      if (snapshot && !declined) {
        await this.owner.takeSnapshot(peer, store, snapshot)
        declined = countMissing(log.knowledge(store), knowledge) === 0
        if (!declined) this.owner.announceSoon(store)
        continue
      }
      let rested = env.clock.elapsed()
      progress = false
      for (const signed of commits) {
        if (!peer.open || !stores.isIntact(store)) return
        const { outcome } = this.owner.receive(store, readCommit(signed), quarantine)
        progress ||= outcome === 'parked' || outcome === 'applied'
        const backpressure = database.backpressure()
        if (!backpressure && env.clock.elapsed() - rested < 5) continue
        await (backpressure ?? env.clock.pause())
        rested = env.clock.elapsed()
      }
    }
  }

  /** The peer could not serve just now. */
  private rest(peer: Peer, store: Store, view: PeerView): void {
    view.madeNoProgress = true
    view.failures = (view.failures ?? 0) + 1
    if (view.failures > MAX_RETRIES) return
    this.timers.once(
      view,
      RETRY_MS,
      () => peer.open && this.views.find(peer, store)?.opened && this.owner.greet(peer),
    )
  }
}
