/**
 * Push and pull with knowledge vectors: how every commit of a store reaches every device that may read it.
 * Commits carry only records. File content follows separately, through collector/.
 *
 * - Push. A device sends each commit of its own to its connected peers at once. A push may be lost or come early.
 * - Heads. A device tells each peer the heads of its log when they meet, when the log grows, and every five minutes.
 * - Pull. A device that hears of a head that it lacks sends its knowledge vector, which gives the number of the last
 *   commit that it has from each writer. The peer replies with the commits above that vector, parents first, or with
 *   a snapshot if those commits are gone or would cost more. This repeats until the heads are here.
 * - Forks. If a head or a parent has a number under which this device holds another commit, no knowledge vector can
 *   ask for it. The pull then asks for it by its id, and so on back to where the writer forked.
 *
 * Pulls alone are enough to converge, and pushes only make it quick. However a commit arrives, it goes through
 * `receive` to the Inbox (tree/inbox.ts), which verifies its signature and its author's rights and then applies it.
 */
import { messageOf, ProtocolError } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import {
  countMissing,
  predecessorsOf,
  readCommit,
  verifyCommit,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
} from '../log/commit.js'
import type { SignedSnapshot } from '../log/snapshot.js'
import { isCatchingUp, type Store } from '../log/stores.js'
import { writes } from '../members/access.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { Outcome, Pull } from '../tree/inbox.js'
import type { Uses } from '../tree/replica.js'
import { envelopesFor, proveSeen } from './cut-proofs.js'
import { MAX_PULLED, type Requests } from './messages.js'
import { PeerTooSlow, PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'

/** What a pull needs of snapshots/. */
export interface SnapshotSource {
  /** A snapshot to send in place of the commits above a peer's knowledge vector, if that is better. */
  offer(store: Store, theirs: KnowledgeVector): SignedSnapshot | undefined
  /** A snapshot to send in place of a commit that has gone. */
  covering(store: Store, id: Hash): SignedSnapshot | undefined
  /** Fetches and applies a peer's snapshot. Returns false if it is not trusted. */
  take(peer: Peer, store: Store, signed: SignedSnapshot): Promise<boolean>
  /** Whether the store's rows are part way through a snapshot or a revert, and so do not match its commits. */
  isRewriting(store: Store): boolean
  /** A name for the store's snapshots if they forget anything, and otherwise ''. */
  followed(store: Store): string
}

/** What one peer is known to have of one store. */
interface PeerView {
  heads: readonly Hash[]
  /**
   * Whether the last pull from the peer brought nothing usable. If so, it is not pulled from again until its heads
   * change or `startOver` is called.
   */
  madeNoProgress: boolean
  /** This device's heads as the peer last heard them, joined with commas. */
  toldHeads?: string
  /** Whether the peer has told its heads. */
  opened: boolean
  /** How many pulls the peer has turned down since its heads changed. */
  failures: number
  /** How many pulls were too slow, and were given up for another peer's. */
  stalls: number
  /** When this peer was last pulled from, as a count of all this device's pulls. */
  lastPull: number
}

/** A peer that has commits that this device lacks. */
interface Source {
  readonly peer: Peer
  readonly store: Store
  readonly view: PeerView
}

/**
 * A device does not push commits that it got from others. It tells its new heads instead, after this pause, so that the
 * author's own push arrives first and no pull is needed.
 */
const RELAY_MS = 30
const PERIOD_MS = 5 * 60_000
const PULL_BYTES = 512 * 1024
/** A peer whose link has this much to send is not pushed to. It pulls later. */
const PUSH_BACKLOG_BYTES = 4 * 1024 * 1024
/** After applying commits for this long, the rest of the daemon gets a turn. */
const TURN_MS = 5
const STALL_MS = 1000
const RETRY_MS = 3000
const MAX_RETRIES = 3
/** The most commits that one walk back along a fork may find missing. */
const MAX_RIVALS = 100_000
const UNTRIED = { madeNoProgress: false, opened: false, failures: 0, stalls: 0, lastPull: 0 }

export class Exchange {
  /** A peer pushed a commit of its own, so it holds the content that the records name. */
  readonly pushed = new Signal<[Store, Peer, readonly ObjectRecord[]]>()
  /** Commits have arrived, or a pull has ended. */
  readonly advanced = new Signal<[Store]>()
  /** A peer has told its heads of a store for the first time, which shows that it counts this device as a member. */
  readonly peerOpenedStore = new Signal<[Store, Peer]>()
  /** A peer that has this knowledge vector pulled, and there was no commit and no snapshot to give it. */
  readonly cannotServe = new Signal<[Store, Peer, KnowledgeVector]>()
  /** A fault of this device's own, such as a full disk, that is being waited out. */
  problem: string | undefined

  private readonly views = new Map<Peer, Map<StoreNumber, PeerView>>()
  private readonly pulling = new Set<StoreNumber>()
  private readonly timers: Timers
  private pulls = 0

  constructor(
    private readonly replica: Uses<
      'identity' | 'stores' | 'log' | 'outbox' | 'inbox' | 'nameConflicts' | 'forks' | 'memberLog'
    >,
    private readonly peers: Peers,
    readonly snapshots: SnapshotSource,
  ) {
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => replica.stores.all().some(({ number }) => this.pulling.has(number)))
    replica.outbox.committed.on((store, commit) => void this.push(store, commit))
    peers.peerAuthorized.on((peer) => this.startOver(peer))
    peers.left.on((peer) => {
      this.views.delete(peer)
      if (this.views.size === 0) this.timers.cancel('period')
    })
    peers.onStoreNotice('heads', (peer, store, { heads }) => this.takeHeads(peer, store, heads))
    peers.onStoreNotice('push', (peer, store, { commit }) => this.takePush(peer, store, readCommit(commit)))
    peers.onQuery('pull', (peer, query) => this.servePull(peer, query))
    peers.onQuery('commit', (peer, query) => this.serveCommit(peer, query))
    peers.onQuery('envelopes', (peer, query) => ({
      envelopes: envelopesFor(replica.log, peers.requireStore(peer, query.store), query),
    }))
    this.advanced.on((store) => {
      if (!this.isPulling(store.number) && replica.log.forkedWriters(store).size > 0) replica.forks.job.wake()
    })
  }

  /** Verifies and applies a commit from another device. Throws ProtocolError if it is forged or malformed. */
  receive(store: Store, commit: Commit, pull?: Pull): Outcome {
    const { identity, log, forks } = this.replica
    if (
      commit.author === identity.device &&
      log.sequenceOf(store, commit.writer) > 0 &&
      !log.has(store, commit.id)
    ) {
      verifyCommit(commit)
      forks.leaveFork(store)
    }
    const result = this.replica.inbox.receive(store, commit, pull)
    if (result.outcome === 'applied') {
      this.problem = undefined
      this.tellHeadsSoon(store)
      this.advanced.emit(store)
    }
    return result
  }

  /** Notes a peer's heads, and pulls if any is new. */
  noteHeads(peer: Peer, store: Store, heads: readonly Hash[]): void {
    const { log, database, identity, stores } = this.replica
    const view = this.viewOf(peer, store)
    if (view.heads.join() !== heads.join()) Object.assign(view, { heads, madeNoProgress: false, failures: 0 })
    const { certificate } = peer
    const isOtherWriter =
      certificate && certificate.user.id !== identity.user.id && writes(stores.roleOf(store, certificate))
    if (isOtherWriter && heads.join() === log.heads(store).join())
      database.transact(() => log.note(store, 'confirmed'))
    this.noteHeld(peer, store)
    void this.catchUp(store.number)
  }

  isPulling(store: StoreNumber): boolean {
    return this.pulling.has(store)
  }

  hasAll(store: Store, heads: readonly Hash[]): boolean {
    return heads.every((head) => this.replica.log.has(store, head))
  }

  /** Whether the peer was last heard to have exactly the commits that this device has. */
  isLevelWith(peer: Peer, store: Store): boolean {
    return this.views.get(peer)?.get(store.number)?.heads.join() === this.replica.log.heads(store).join()
  }

  /** Whether the peer has the store and counts this device as a member. */
  hasOpened(peer: Peer, store: Store): boolean {
    return this.views.get(peer)?.get(store.number)?.opened ?? false
  }

  /** Forgets what a peer has said of a store, because one of the two devices is no longer a member. */
  forget(peer: Peer, store: Store): void {
    this.views.get(peer)?.delete(store.number)
  }

  /** Remembers how much of the log a peer certainly has. `ForkHealer.beforeSnapshot` doubts only the rest. */
  private noteHeld(peer: Peer, store: Store): void {
    const { log, database } = this.replica
    if (this.viewOf(peer, store).heads.join() !== log.heads(store).join()) return
    try {
      database.transact(() => log.note(store, `held by ${peer.device}`))
    } catch {
      // An older note only means that more is published again.
    }
  }

  /** The record of what a peer has of a store, which is made if there is none. It is not stored if the peer has left. */
  private viewOf(peer: Peer, store: Store): PeerView {
    const views = this.views.get(peer) ?? new Map<StoreNumber, PeerView>()
    const view = views.get(store.number) ?? { heads: [], ...UNTRIED }
    if (peer.open) this.views.set(peer, views.set(store.number, view))
    return view
  }

  // Heads

  /** Tells a peer the heads of every store that it shares, and tries again the pulls that brought nothing. */
  private startOver(peer: Peer): void {
    const shared = this.peers.storesOf(peer)
    const views = this.views.get(peer)
    for (const number of views?.keys() ?? [])
      if (!shared.some((store) => store.number === number)) views?.delete(number)
    for (const store of shared) {
      const view = Object.assign(this.viewOf(peer, store), { madeNoProgress: false, toldHeads: undefined })
      // The entry that makes this device a member may have come after the last commit.
      if (view.opened && isCatchingUp(store) && this.hasAll(store, view.heads)) this.caughtUp(store, peer)
      this.tellHeads(peer, store)
      void this.catchUp(store.number)
    }
    this.timers.once('period', PERIOD_MS, () =>
      this.peers.connected().forEach((each) => this.startOver(each)),
    )
  }

  private tellHeads(peer: Peer, store: Store): void {
    const heads = this.replica.log.heads(store)
    const view = this.viewOf(peer, store)
    if (view.toldHeads === heads.join()) return
    view.toldHeads = heads.join()
    peer.notify({ type: 'heads', store: store.id, heads })
  }

  private tellHeadsSoon({ number }: Store): void {
    this.timers.once(number, RELAY_MS, () => {
      const store = this.replica.stores.get(number)
      if (store) for (const peer of this.peers.in(store)) this.tellHeads(peer, store)
    })
  }

  private takeHeads(peer: Peer, store: Store, heads: readonly Hash[]): void {
    const view = this.viewOf(peer, store)
    // A peer whose log has become empty has dropped the store, and been invited again.
    const opens = !view.opened || (heads.length === 0 && view.heads.length > 0)
    view.opened = true
    if (opens) this.peerOpenedStore.emit(store, peer)
    this.noteHeads(peer, store, heads)
    if (this.hasAll(store, heads)) this.caughtUp(store, peer)
    if (!opens) return
    // Until it had the store, the peer ignored the heads that it was told.
    this.viewOf(peer, store).toldHeads = undefined
    this.tellHeads(peer, store)
  }

  // Push

  private async push(store: Store, commit: Commit): Promise<void> {
    if (this.peers.in(store).length === 0) return
    try {
      await this.prepareToSend(store)
      for (const peer of this.peers.in(store)) {
        if (peer.link.backlogBytes > PUSH_BACKLOG_BYTES) continue
        peer.notify({ type: 'push', store: store.id, commit: commit.signed })
        this.viewOf(peer, store).toldHeads = commit.id
      }
    } catch (error) {
      this.fail(error)
    }
    this.tellHeadsSoon(store)
  }

  /** Makes the log durable, so that no peer sees a commit that a power cut could take back. */
  private prepareToSend(store: Store): Promise<void> {
    const { database, log } = this.replica
    database.transact(() => log.note(store, 'sent'))
    return database.durable()
  }

  private takePush(peer: Peer, store: Store, commit: Commit): void {
    try {
      const result = this.receive(store, commit)
      if (result.outcome === 'applied' && commit.author === peer.device)
        this.pushed.emit(store, peer, result.records)
    } catch (error) {
      if (error instanceof ProtocolError) throw error
      this.fail(error)
    }
    this.noteHeads(peer, store, [commit.id])
  }

  // Pull

  private async servePull(peer: Peer, query: Requests['pull'][0]): Promise<Requests['pull'][1]> {
    const store = this.peers.requireStore(peer, query.store)
    const commits: SignedCommit[] = []
    let bytes = 0
    const snapshot = query.declined ? undefined : this.snapshots.offer(store, query.knowledge)
    for (const commit of snapshot ? [] : this.replica.log.above(store, query.knowledge)) {
      commits.push(commit)
      bytes += commit.envelope.length + commit.body.length
      if (bytes >= PULL_BYTES || commits.length === MAX_PULLED) break
    }
    if (!snapshot && commits.length === 0) this.cannotServe.emit(store, peer, query.knowledge)
    await this.prepareToSend(store)
    // The peer may have been removed meanwhile.
    this.peers.requireStore(peer, query.store)
    return { commits, snapshot }
  }

  private async serveCommit(peer: Peer, query: Requests['commit'][0]): Promise<Requests['commit'][1]> {
    const store = this.peers.requireStore(peer, query.store)
    const commit = this.replica.log.get(store, query.id)?.signed
    await this.prepareToSend(store)
    this.peers.requireStore(peer, query.store)
    return { commit, snapshot: commit ? undefined : this.snapshots.covering(store, query.id) }
  }

  /**
   * Returns a test of whether member entries have arrived since this call. A commit that was refused before them may be
   * valid now, so the pull begins again. If it went on, it could reach the peer's heads and leave that commit out for good.
   */
  private watchRights(store: Store): () => boolean {
    const { memberLog } = this.replica
    const { size } = memberLog.of(store)
    return () => memberLog.of(store).size !== size
  }

  /** Pulls until no peer has anything new. A store pulls from one peer at a time, so each commit is fetched once. */
  private async catchUp(number: StoreNumber): Promise<void> {
    if (this.pulling.has(number) || this.timers.has('retry')) return
    const { nameConflicts, stores } = this.replica
    let [next] = this.sources(number)
    if (!next) return
    this.pulling.add(number)
    for (; next && !this.timers.has('retry'); [next] = this.sources(number)) {
      const { peer, store, view } = next
      const asked = view.heads
      view.lastPull = ++this.pulls
      this.watchForStall(next)
      try {
        nameConflicts.suspend(number, peer.device)
        const rightsChanged = this.watchRights(store)
        await this.pull(next)
        if (peer.open && view.heads === asked && !rightsChanged() && !this.hasAll(store, asked))
          view.madeNoProgress = true
        if (view.madeNoProgress || this.hasAll(store, asked)) this.caughtUp(store, peer)
        this.noteHeld(peer, store)
      } catch (error) {
        if (error instanceof ProtocolError) peer.drop(error)
        else if (error instanceof PeerTooSlow) view.stalls++
        else if (!(error instanceof PeerUnavailable)) this.fail(error)
        else if (peer.open) this.askAgainLater(next)
      }
      this.timers.cancel(next)
    }
    this.pulling.delete(number)
    nameConflicts.resume(number)
    const store = stores.get(number)
    if (store) this.advanced.emit(store)
  }

  /** The peer that was pulled from longest ago comes first, so that one with endless news cannot shut out the rest. */
  private sources(number: StoreNumber): Source[] {
    const store = this.replica.stores.get(number)
    if (!store) return []
    return this.peers
      .in(store)
      .flatMap((peer) => {
        const view = this.views.get(peer)?.get(store.number)
        return view && !view.madeNoProgress && !this.hasAll(store, view.heads) ? [{ peer, store, view }] : []
      })
      .sort((a, b) => a.view.lastPull - b.view.lastPull)
  }

  /**
   * Pulls from one peer for as long as its replies bring something. It goes on even if a commit removes that peer:
   * a later commit may bring it back, and rights are checked on each commit anyway.
   */
  private async pull({ peer, store, view }: Source): Promise<void> {
    const { log, database, env, stores } = this.replica
    const seen = new Set<Hash>()
    let declined = false
    for (let progress = true; progress && !this.hasAll(store, view.heads);) {
      const knowledge = log.knowledge(store)
      const { commits, snapshot } = await peer.request('pull', { store: store.id, knowledge, declined })
      if (snapshot && !declined) {
        await this.snapshots.take(peer, store, snapshot)
        declined = countMissing(log.knowledge(store), knowledge) === 0
        if (!declined) this.tellHeadsSoon(store)
        continue
      }
      let turnBegan = env.clock.elapsed()
      const rightsChanged = this.watchRights(store)
      progress = false
      for (const signed of commits) {
        if (!peer.open || !stores.isIntact(store)) return
        const commit = readCommit(signed)
        const rivals = predecessorsOf(commit).filter((id) => log.lacksRival(store, id))
        if (rivals.length > 0 && (await this.fetchRivals(peer, store, rivals, seen))) progress = true
        if (!stores.isIntact(store) || rightsChanged()) return
        const { outcome } = await this.receiveFrom(peer, store, commit, seen)
        progress ||= outcome === 'applied'
        const backpressure = database.backpressure()
        if (!backpressure && env.clock.elapsed() - turnBegan < TURN_MS) continue
        await (backpressure ?? env.clock.pause())
        turnBegan = env.clock.elapsed()
      }
      const rivals = progress ? [] : view.heads.filter((id) => log.lacksRival(store, id))
      if (rivals.length > 0) progress = await this.fetchRivals(peer, store, rivals, seen)
    }
  }

  /**
   * Fetches the other side of a fork by walking back from these ids, and applies it oldest first. If the peer has
   * dropped part of it, its snapshot stands in. Returns whether anything was gained.
   */
  private async fetchRivals(
    peer: Peer,
    store: Store,
    ids: readonly Hash[],
    seen: Set<Hash>,
  ): Promise<boolean> {
    const { log, stores, database } = this.replica
    const refused = new Set<Hash>()
    const isWanted = (id: Hash): boolean => log.lacksRival(store, id) && !refused.has(id)
    const [stack, length] = [[...ids], log.length(store)]
    for (let id; (id = stack.at(-1)) && stack.length + refused.size <= MAX_RIVALS;) {
      if (!isWanted(id)) {
        stack.pop()
        continue
      }
      const { commit: signed, snapshot } = await peer.request('commit', { store: store.id, id })
      if (!stores.isIntact(store)) return false
      if (!signed) {
        if (snapshot && (await this.snapshots.take(peer, store, snapshot))) this.tellHeadsSoon(store)
        if (!stores.isIntact(store)) return false
        // No more is to be had of these, and later commits must not wait for them.
        database.transact(() => stack.forEach((each) => log.covered.add(store, each)))
        return !isWanted(id)
      }
      const commit = readCommit(signed)
      verifyCommit(commit)
      if (commit.id !== id) throw new ProtocolError('a peer sent another commit than was asked for')
      const earlier = predecessorsOf(commit).filter(isWanted)
      if (earlier.length > 0) stack.push(...earlier)
      else if ((await this.receiveFrom(peer, store, commit, seen)).outcome !== 'applied') refused.add(id)
    }
    return log.length(store) > length
  }

  private async receiveFrom(peer: Peer, store: Store, commit: Commit, seen: Set<Hash>): Promise<Outcome> {
    const { stores, log } = this.replica
    const isFromWriter = !!peer.certificate && writes(stores.roleOf(store, peer.certificate))
    const result = this.receive(store, commit, { isFromWriter, seen })
    if (result.outcome !== 'unproven') return result
    await proveSeen(log, store, peer, result.heads, seen)
    return stores.isIntact(store) ? this.receive(store, commit, { isFromWriter, seen }) : result
  }

  /**
   * If a pull's reply is late and another peer also has new commits, gives up the pull so that the other is asked. If
   * every such peer has stalled, the time allowed doubles, so that a slow link still gets through.
   */
  private watchForStall(source: Source): void {
    const { peer, store, view } = source
    this.timers.once(source, STALL_MS, () => {
      const others = this.sources(store.number).filter((other) => other.peer !== peer)
      const stalls = Math.min(view.stalls, ...others.map((other) => other.view.stalls))
      if (others.length > 0) {
        peer.abandon(
          STALL_MS * 2 ** stalls,
          (query) =>
            (query.type === 'pull' ||
              query.type === 'page' ||
              query.type === 'commit' ||
              query.type === 'envelopes') &&
            query.store === store.id,
        )
      }
      this.watchForStall(source)
    })
  }

  /** Called when this device has all that it can get from a peer. A store that was being fetched is then complete. */
  private caughtUp({ number }: Store, peer: Peer): void {
    const { nameConflicts, stores, database, log, identity } = this.replica
    const store = stores.get(number)
    nameConflicts.caughtUp(number, peer.device)
    // The peer may itself have only part of the store. It is not complete until its log makes this device a member.
    if (store && isCatchingUp(store) && log.length(store) > 0 && stores.roleOf(store, identity.certificate))
      database.transact(() => stores.caughtUp(store))
  }

  /** A connected peer has turned a pull down. It is asked again after a pause, up to `MAX_RETRIES` times. */
  private askAgainLater({ peer, store, view }: Source): void {
    view.madeNoProgress = true
    if (++view.failures > MAX_RETRIES) return
    this.timers.once(view, RETRY_MS, () => peer.open && this.hasOpened(peer, store) && this.startOver(peer))
  }

  /** After a fault of this device's own, all pulls stop for a while. */
  private fail(error: unknown): void {
    if (!this.problem) this.replica.env.log.warn('cannot exchange changes', error)
    this.problem = `Cannot exchange changes: ${messageOf(error)}`
    this.timers.once('retry', RETRY_MS, () => {
      this.problem = undefined
      for (const { number } of this.replica.stores.all()) void this.catchUp(number)
    })
  }
}
