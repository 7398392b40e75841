import type { SignedCheckpoint } from '../model/checkpoint.js'
import {
  countMissing,
  readCommit,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
} from '../model/commit.js'
import { messageOf, ProtocolError } from '../model/errors.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import { Quarantine, type Receipt } from '../replica/inbox.js'
import type { Replica } from '../replica/replica.js'
import { Signal } from '../replica/signal.js'
import type { Store } from '../replica/stores.js'
import { Timers } from '../replica/timers.js'
import { MAX_PULLED, type Requests } from './messages.js'
import { PeerTooSlow, PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'

interface CheckpointSource {
  offer(store: Store, theirs: KnowledgeVector): SignedCheckpoint | undefined
  take(peer: Peer, store: Store, signed: SignedCheckpoint): Promise<boolean>
}

/** What one peer is known to have of one store. */
interface View {
  heads: readonly Hash[]
  /** Pulling brought nothing that could be used, so it is not tried again until these heads change. */
  fruitless: boolean
  /** Our heads as it last heard them. */
  told?: string
  spoken?: boolean
  failures?: number
  /** How often a pull was given up for another peer's, and the number of the last pull. */
  stalls?: number
  turn?: number
}

interface Source {
  readonly peer: Peer
  readonly store: Store
  readonly view: View
}

/** Others' commits are only announced, and after a pause, so that the author's push gets there first. */
const RELAY_MS = 30
const PERIOD_MS = 5 * 60_000
const RETRY_MS = 3000
const STALL_MS = 1000
const MAX_RETRIES = 3
const PULL_BYTES = 512 * 1024
const PUSH_BACKLOG_BYTES = 4 * 1024 * 1024

/** Spreads commits: a device pushes its own, announces its heads, and pulls with its knowledge vector. */
export class Exchange {
  /** A peer pushed a commit of its own, so it holds the content that the records name. */
  readonly pushed = new Signal<[Store, Peer, readonly ObjectRecord[]]>()
  /** Commits have arrived, or a pull has ended. */
  readonly advanced = new Signal<[Store]>()
  /** A peer has begun to speak of a store, as one member to another. */
  readonly spoke = new Signal<[Store, Peer]>()
  checkpoints: CheckpointSource | undefined
  problem: string | undefined

  private readonly views = new Map<Peer, Map<StoreNumber, View>>()
  private readonly pulling = new Set<StoreNumber>()
  private readonly timers: Timers
  private turns = 0

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
  ) {
    this.timers = new Timers(replica.env.clock)
    peers.met.on((peer) => this.greet(peer))
    peers.left.on((peer) => {
      this.views.delete(peer)
      if (this.views.size === 0) this.timers.cancel('period')
    })
    peers.onNotice('heads', (peer, { store: id, heads }) => {
      const store = peers.storeFor(peer, id)
      if (!store) return
      const first =
        !this.hasSpoken(peer, store) || (heads.length === 0 && this.view(peer, store).heads.length > 0)
      this.view(peer, store).spoken = true
      if (first) this.spoke.emit(store, peer)
      this.heard(peer, store, heads)
      if (this.hasAll(store, heads)) this.caughtUp(store, peer)
      // A peer that has just gained the store, or started it over, ignored what it was told before.
      if (first) this.view(peer, store).told = undefined
      if (first) this.announce(peer, store)
    })
    peers.onNotice('push', (peer, { store: id, commit }) => {
      const store = peers.storeFor(peer, id)
      if (store) this.takePush(peer, store, readCommit(commit))
    })
    peers.onQuery('pull', (peer, query) => this.servePull(peer, query))
    replica.outbox.committed.on((store, commit) => void this.push(store, commit))
  }

  isPulling(store: StoreNumber): boolean {
    return this.pulling.has(store)
  }

  /** Whether the peer has the store and counts this device as a member. */
  hasSpoken(peer: Peer, store: Store): boolean {
    return this.views.get(peer)?.get(store.number)?.spoken ?? false
  }

  /** The peer no longer does. */
  forget(peer: Peer, store: Store): void {
    this.views.get(peer)?.delete(store.number)
  }

  hasAll(store: Store, heads: readonly Hash[]): boolean {
    return heads.every((head) => this.replica.log.has(store, head))
  }

  /** Notes a peer's heads, and pulls if any is new. */
  heard(peer: Peer, store: Store, heads: readonly Hash[]): void {
    const view = this.view(peer, store)
    if (view.heads.join() !== heads.join()) Object.assign(view, { heads, fruitless: false, failures: 0 })
    const { log, database, identity } = this.replica
    const confirms = peer.card?.user.id !== identity.user.id && heads.join() === log.heads(store).join()
    if (confirms) database.transact(() => log.markConfirmed(store))
    void this.catchUp(store.number)
  }

  stop(): void {
    this.timers.stop()
  }

  private view(peer: Peer, store: Store): View {
    const views = this.views.get(peer) ?? new Map<StoreNumber, View>()
    const view = views.get(store.number) ?? { heads: [], fruitless: false }
    if (peer.open) this.views.set(peer, views.set(store.number, view))
    return view
  }

  private greet(peer: Peer): void {
    const shared = this.peers.storesOf(peer)
    for (const number of this.views.get(peer)?.keys() ?? []) {
      if (!shared.some((store) => store.number === number)) this.views.get(peer)?.delete(number)
    }
    for (const store of shared) {
      Object.assign(this.view(peer, store), { fruitless: false, told: undefined })
      this.announce(peer, store)
      void this.catchUp(store.number)
    }
    this.timers.once('period', PERIOD_MS, () => this.peers.connected().forEach((each) => this.greet(each)))
  }

  private announce(peer: Peer, store: Store): void {
    const heads = this.replica.log.heads(store)
    const view = this.view(peer, store)
    if (view.told === heads.join()) return
    view.told = heads.join()
    peer.notify({ type: 'heads', store: store.id, heads })
  }

  private announceSoon({ number }: Store): void {
    this.timers.once(number, RELAY_MS, () => {
      const store = this.replica.stores.get(number)
      if (store) for (const peer of this.peers.in(store)) this.announce(peer, store)
    })
  }

  private async push(store: Store, commit: Commit): Promise<void> {
    if (this.peers.in(store).length === 0) return
    try {
      await this.release(store)
      for (const peer of this.peers.in(store)) {
        if (peer.link.backlogBytes > PUSH_BACKLOG_BYTES) continue
        peer.notify({ type: 'push', store: store.id, commit: commit.signed })
        this.view(peer, store).told = commit.id
      }
    } catch (error) {
      this.fail(error)
    }
    this.announceSoon(store)
  }

  /** No peer sees a commit that a power cut could take back. */
  private release(store: Store): Promise<void> {
    const { database, log } = this.replica
    database.transact(() => log.markSent(store))
    return database.durable()
  }

  private takePush(peer: Peer, store: Store, commit: Commit): void {
    try {
      const receipt = this.receive(store, commit)
      if (receipt.outcome === 'applied' && commit.author === peer.device) {
        this.pushed.emit(store, peer, receipt.records)
      }
    } catch (error) {
      if (error instanceof ProtocolError) throw error
      this.fail(error)
    }
    this.heard(peer, store, [commit.id])
  }

  receive(store: Store, commit: Commit, quarantine?: Quarantine): Receipt {
    const receipt = this.replica.inbox.receive(store, commit, quarantine)
    if (receipt.outcome === 'applied') {
      this.problem = undefined
      this.announceSoon(store)
      this.advanced.emit(store)
    }
    return receipt
  }

  private async servePull(peer: Peer, query: Requests['pull'][0]): Promise<Requests['pull'][1]> {
    const store = this.peers.requireStore(peer, query.store)
    const commits: SignedCommit[] = []
    let bytes = 0
    const checkpoint = query.declined ? undefined : this.checkpoints?.offer(store, query.knowledge)
    for (const commit of checkpoint ? [] : this.replica.log.above(store, query.knowledge)) {
      commits.push(commit)
      bytes += commit.envelope.length + commit.body.length
      if (bytes >= PULL_BYTES || commits.length === MAX_PULLED) break
    }
    await this.release(store)
    this.peers.requireStore(peer, query.store)
    return { commits, checkpoint }
  }

  /** One pull at a time for each store, so that each commit is fetched once. */
  private async catchUp(number: StoreNumber): Promise<void> {
    if (this.pulling.has(number) || this.timers.has('retry')) return
    const { arbiter, stores } = this.replica
    let [next] = this.sources(number)
    if (!next) return
    this.pulling.add(number)
    for (; next && !this.timers.has('retry'); [next] = this.sources(number)) {
      const { peer, store, view } = next
      const asked = view.heads
      view.turn = ++this.turns
      this.watchForStall(next)
      try {
        arbiter.suspend(number, peer.device)
        await this.pull(peer, store, view)
        if (peer.open && view.heads === asked && !this.hasAll(store, asked)) view.fruitless = true
        if (view.fruitless || this.hasAll(store, asked)) this.caughtUp(store, peer)
      } catch (error) {
        if (error instanceof ProtocolError) peer.drop(error)
        else if (error instanceof PeerTooSlow) view.stalls = (view.stalls ?? 0) + 1
        else if (!(error instanceof PeerUnavailable)) this.fail(error)
        else if (peer.open) this.rest(peer, store, view)
      }
      this.timers.cancel(next)
    }
    this.pulling.delete(number)
    arbiter.resume(number)
    const store = stores.get(number)
    if (store) this.advanced.emit(store)
  }

  /** Peers take turns, so that one with endless news cannot shut out the rest. */
  private sources(number: StoreNumber): Source[] {
    const store = this.replica.stores.get(number)
    if (!store) return []
    return this.peers
      .in(store)
      .flatMap((peer) => {
        const view = this.views.get(peer)?.get(number)
        return view && !view.fruitless && !this.hasAll(store, view.heads) ? [{ peer, store, view }] : []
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

  private caughtUp({ number }: Store, peer: Peer): void {
    const { arbiter, stores, database } = this.replica
    const store = stores.get(number)
    arbiter.caughtUp(number, peer.device)
    // A sibling that is itself half-way through a replay does not count.
    if (
      !store ||
      (store.arrived && !store.refetching) ||
      this.replica.log.length(store) === 0 ||
      !stores.roleOf(store, this.replica.identity.card)
    )
      return
    database.transact(() => stores.markArrived(store))
  }

  /**
   * Goes on for as long as it gets somewhere, even if the peer turns out to have been removed: a later commit
   * may bring it back, and rights are checked on each commit anyway.
   */
  private async pull(peer: Peer, store: Store, view: View): Promise<void> {
    const { log, database, env, stores } = this.replica
    const quarantine = new Quarantine()
    let declined = false
    for (let progress = true; progress && !this.hasAll(store, view.heads);) {
      const knowledge = quarantine.raise(log.knowledge(store))
      const { commits, checkpoint } = await peer.request('pull', { store: store.id, knowledge, declined })
      if (checkpoint && !declined) {
        await this.checkpoints?.take(peer, store, checkpoint)
        declined = countMissing(log.knowledge(store), knowledge) === 0
        if (!declined) this.announceSoon(store)
        continue
      }
      let rested = env.clock.elapsed()
      progress = false
      for (const signed of commits) {
        const now = stores.get(store.number)
        if (!peer.open || now?.log !== store.log || now.clearing) return
        const { outcome } = this.receive(store, readCommit(signed), quarantine)
        progress ||= outcome === 'parked' || outcome === 'applied'
        const relief = database.relief()
        if (!relief && env.clock.elapsed() - rested < 5) continue
        await (relief ?? env.clock.pause())
        rested = env.clock.elapsed()
      }
    }
  }

  /** The peer could not serve just now. */
  private rest(peer: Peer, store: Store, view: View): void {
    view.fruitless = true
    view.failures = (view.failures ?? 0) + 1
    if (view.failures > MAX_RETRIES) return
    this.timers.once(view, RETRY_MS, () => peer.open && this.hasSpoken(peer, store) && this.greet(peer))
  }

  private fail(error: unknown): void {
    if (!this.problem) this.replica.env.log.warn('cannot exchange changes', error)
    this.problem = `Cannot exchange changes: ${messageOf(error)}`
    this.timers.once('retry', RETRY_MS, () => {
      this.problem = undefined
      for (const { number } of this.replica.stores.all()) void this.catchUp(number)
    })
  }
}
