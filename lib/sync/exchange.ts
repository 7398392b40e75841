import { readCommit, type Commit, type SignedCommit } from '../model/commit.js'
import { messageOf, ProtocolError } from '../model/errors.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { Receipt } from '../replica/inbox.js'
import type { Replica } from '../replica/replica.js'
import { Signal } from '../replica/signal.js'
import type { Store } from '../replica/stores.js'
import { Timers } from '../replica/timers.js'
import { MAX_PULLED, type Requests } from './messages.js'
import { PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'

/** What one peer is known to have of one store. */
interface View {
  heads: readonly Hash[]
  /** Pulling brought nothing that could be used, so it is not tried again until these heads change. */
  fruitless: boolean
  /** Our heads as it last heard them. */
  told?: string
}

/** Others' commits are only announced, and after a pause, so that the author's push gets there first. */
const RELAY_MS = 30
const PERIOD_MS = 5 * 60_000
const RETRY_MS = 3000
const PULL_BYTES = 512 * 1024
const PUSH_BACKLOG_BYTES = 4 * 1024 * 1024

/** Spreads commits: a device pushes its own, announces its heads, and pulls with its knowledge vector. */
export class Exchange {
  /** A peer pushed a commit of its own, so it holds the content that the records name. */
  readonly pushed = new Signal<[Store, Peer, readonly ObjectRecord[]]>()
  /** Commits have arrived, or a pull has ended. */
  readonly advanced = new Signal<[Store]>()
  problem: string | undefined

  private readonly views = new Map<Peer, Map<StoreNumber, View>>()
  private readonly pulling = new Set<StoreNumber>()
  private readonly timers: Timers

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
      this.heard(peer, store, heads)
      if (this.hasAll(store, heads)) replica.arbiter.caughtUp(store.number, peer.device)
      if (this.view(peer, store).told === undefined) this.announce(peer, store)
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

  hasAll(store: Store, heads: readonly Hash[]): boolean {
    return heads.every((head) => this.replica.log.has(store, head))
  }

  /** Notes a peer's heads, and pulls if any is new. */
  heard(peer: Peer, store: Store, heads: readonly Hash[]): void {
    const view = this.view(peer, store)
    if (view.heads.join() !== heads.join()) Object.assign(view, { heads, fruitless: false })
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
    for (const store of this.peers.storesOf(peer)) {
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

  private receive(store: Store, commit: Commit): Receipt {
    const receipt = this.replica.inbox.receive(store, commit)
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
    for (const commit of this.replica.log.above(store, query.knowledge)) {
      commits.push(commit)
      bytes += commit.envelope.length + commit.body.length
      if (bytes >= PULL_BYTES || commits.length === MAX_PULLED) break
    }
    await this.release(store)
    return { commits }
  }

  /** One pull at a time for each store, so that each commit is fetched once. */
  private async catchUp(number: StoreNumber): Promise<void> {
    if (this.pulling.has(number) || this.timers.has('retry')) return
    const { arbiter, stores } = this.replica
    let next = this.nextSource(number)
    if (!next) return
    this.pulling.add(number)
    for (; next && !this.timers.has('retry'); next = this.nextSource(number)) {
      const { peer, store, view } = next
      const asked = view.heads
      try {
        arbiter.suspend(number, peer.device)
        if (!(await this.pull(peer, store)) && peer.open && view.heads === asked) view.fruitless = true
        if (view.fruitless || this.hasAll(store, view.heads)) arbiter.caughtUp(number, peer.device)
      } catch (error) {
        if (error instanceof ProtocolError) peer.drop(error)
        else if (!(error instanceof PeerUnavailable)) this.fail(error)
        else if (peer.open) this.rest(peer, view)
      }
    }
    this.pulling.delete(number)
    arbiter.resume(number)
    const store = stores.get(number)
    if (store) this.advanced.emit(store)
  }

  private nextSource(number: StoreNumber): { peer: Peer; store: Store; view: View } | undefined {
    const store = this.replica.stores.get(number)
    for (const peer of store ? this.peers.in(store) : []) {
      const view = this.views.get(peer)?.get(number)
      if (store && view && !view.fruitless && !this.hasAll(store, view.heads)) return { peer, store, view }
    }
    return undefined
  }

  /** Returns whether anything new was applied. */
  private async pull(peer: Peer, store: Store): Promise<boolean> {
    const { log, database, env, stores } = this.replica
    const before = log.length(store)
    const { commits } = await peer.request('pull', { store: store.id, knowledge: log.knowledge(store) })
    let rested = env.clock.elapsed()
    for (const signed of commits) {
      if (!peer.open || stores.get(store.number)?.log !== store.log) break
      this.receive(store, readCommit(signed))
      const relief = database.relief()
      if (!relief && env.clock.elapsed() - rested < 5) continue
      await (relief ?? env.clock.pause())
      rested = env.clock.elapsed()
    }
    return log.length(store) > before
  }

  /** The peer could not serve just now. */
  private rest(peer: Peer, view: View): void {
    view.fruitless = true
    this.timers.once(view, RETRY_MS, () => peer.open && this.greet(peer))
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
