import { messageOf, ProtocolError } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { readCommit, type Commit, type KnowledgeVector, type SignedCommit } from '../log/commit.js'
import type { Quarantine } from '../log/quarantine.js'
import type { SignedSnapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { writes } from '../members/access.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { Outcome } from '../tree/inbox.js'
import type { Replica } from '../tree/replica.js'
import { MAX_PULLED, type Requests } from './messages.js'
import { PeerViews } from './peer-views.js'
import type { Peer } from './peer.js'
import type { Peers } from './peers.js'
import { Puller, RETRY_MS } from './puller.js'

interface SnapshotSource {
  offer(store: Store, theirs: KnowledgeVector): SignedSnapshot | undefined
  take(peer: Peer, store: Store, signed: SignedSnapshot): Promise<boolean>
}

/** Others' commits are only announced, and after a pause, so that the author's push gets there first. */
const RELAY_MS = 30
const PERIOD_MS = 5 * 60_000
const PULL_BYTES = 512 * 1024
const PUSH_BACKLOG_BYTES = 4 * 1024 * 1024

/** Spreads commits: a device pushes its own, announces its heads, and serves the pulls of others. */
export class Exchange {
  /** A peer pushed a commit of its own, so it holds the content that the records name. */
  readonly pushed = new Signal<[Store, Peer, readonly ObjectRecord[]]>()
  /** Commits have arrived, or a pull has ended. */
  readonly advanced = new Signal<[Store]>()
  /** A peer has begun to speak of a store, as one member to another. */
  readonly peerOpenedStore = new Signal<[Store, Peer]>()
  snapshots: SnapshotSource | undefined
  problem: string | undefined

  private readonly views = new PeerViews()
  private readonly puller: Puller
  private readonly timers: Timers

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
  ) {
    this.timers = replica.jobs.timers()
    this.puller = new Puller(replica, peers, this.views, {
      isHalted: () => this.timers.has('retry'),
      receive: (store, commit, quarantine) => this.receive(store, commit, quarantine),
      takeSnapshot: async (peer, store, signed) => this.snapshots?.take(peer, store, signed),
      announceSoon: (store) => this.announceSoon(store),
      greet: (peer) => this.greet(peer),
      fail: (error) => this.fail(error),
      ended: (store) => this.advanced.emit(store),
    })
    peers.peerAuthorized.on((peer) => this.greet(peer))
    peers.left.on((peer) => {
      this.views.forgetPeer(peer)
      if (this.views.empty) this.timers.cancel('period')
    })
    peers.onNotice('heads', (peer, { store: id, heads }) => {
      const store = peers.storeFor(peer, id)
      if (!store) return
      const first =
        !this.hasOpened(peer, store) || (heads.length === 0 && this.views.of(peer, store).heads.length > 0)
      this.views.of(peer, store).opened = true
      if (first) this.peerOpenedStore.emit(store, peer)
      this.heard(peer, store, heads)
      if (this.hasAll(store, heads)) this.puller.caughtUp(store, peer)
      // A peer that has just gained the store, or started it over, ignored what it was told before.
      if (first) this.views.of(peer, store).told = undefined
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
    return this.puller.isPulling(store)
  }

  /** Whether the peer has the store and counts this device as a member. */
  hasOpened(peer: Peer, store: Store): boolean {
    return this.views.find(peer, store)?.opened ?? false
  }

  /** The peer no longer does. */
  forget(peer: Peer, store: Store): void {
    this.views.forget(peer, store)
  }

  hasAll(store: Store, heads: readonly Hash[]): boolean {
    return this.puller.hasAll(store, heads)
  }

  /** Notes a peer's heads, and pulls if any is new. */
  heard(peer: Peer, store: Store, heads: readonly Hash[]): void {
    const view = this.views.of(peer, store)
    if (view.heads.join() !== heads.join()) Object.assign(view, { heads, madeNoProgress: false, failures: 0 })
    const { log, database, identity, stores } = this.replica
    const vouches =
      !!peer.certificate &&
      peer.certificate.user.id !== identity.user.id &&
      writes(stores.roleOf(store, peer.certificate))
    const confirms = vouches && heads.join() === log.heads(store).join()
    if (confirms) database.transact(() => log.noteConfirmed(store))
    void this.puller.catchUp(store.number)
  }

  private greet(peer: Peer): void {
    const shared = this.peers.storesOf(peer)
    this.views.forgetAllBut(peer, shared)
    for (const store of shared) {
      Object.assign(this.views.of(peer, store), { madeNoProgress: false, told: undefined })
      this.announce(peer, store)
      void this.puller.catchUp(store.number)
    }
    this.timers.once('period', PERIOD_MS, () => this.peers.connected().forEach((each) => this.greet(each)))
  }

  private announce(peer: Peer, store: Store): void {
    const heads = this.replica.log.heads(store)
    const view = this.views.of(peer, store)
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
        this.views.of(peer, store).told = commit.id
      }
    } catch (error) {
      this.fail(error)
    }
    this.announceSoon(store)
  }

  /** No peer sees a commit that a power cut could take back. */
  private release(store: Store): Promise<void> {
    const { database, log } = this.replica
    database.transact(() => log.noteSent(store))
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

  receive(store: Store, commit: Commit, quarantine?: Quarantine): Outcome {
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
    const snapshot = query.declined ? undefined : this.snapshots?.offer(store, query.knowledge)
    for (const commit of snapshot ? [] : this.replica.log.above(store, query.knowledge)) {
      commits.push(commit)
      bytes += commit.envelope.length + commit.body.length
      if (bytes >= PULL_BYTES || commits.length === MAX_PULLED) break
    }
    await this.release(store)
    this.peers.requireStore(peer, query.store)
    return { commits, snapshot }
  }

  private fail(error: unknown): void {
    if (!this.problem) this.replica.env.log.warn('cannot exchange changes', error)
    this.problem = `Cannot exchange changes: ${messageOf(error)}`
    this.timers.once('retry', RETRY_MS, () => {
      this.problem = undefined
      for (const { number } of this.replica.stores.all()) void this.puller.catchUp(number)
    })
  }
}
