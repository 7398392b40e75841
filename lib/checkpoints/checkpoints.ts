import { joinAccess, NO_ACCESS, roleIn, storeIdOf } from '../model/access.js'
import {
  readCheckpoint,
  decodePage,
  verifyCheckpoint,
  type Checkpoint,
  type SignedCheckpoint,
} from '../model/checkpoint.js'
import { countMissing, type KnowledgeVector } from '../model/commit.js'
import { ProtocolError } from '../model/errors.js'
import { kindOf, sha256, type Hash } from '../model/ids.js'
import { isVouchedCheckpoint, outranksOwners, provesAuthor } from '../model/succession.js'
import type { Replica } from '../replica/replica.js'
import { ROOT_STORE, type Store } from '../replica/stores.js'
import { Timers } from '../replica/timers.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import { Applier } from './applier.js'
import { makeCheckpoint } from './maker.js'
import { Shelf } from './shelf.js'

const SETTLE_MS = 5000
const ASK_AGAIN_MS = 10 * 60_000
/** A commit takes about as many bytes as this many records of a checkpoint. */
const RECORDS_PER_COMMIT = 3
const PAGES_AT_ONCE = 16

/**
 * Bounds each store's log. Owners make checkpoints, since one also states the member list; every other device
 * takes theirs. A peer is offered one in place of commits that have gone, or that would cost more.
 */
export class Checkpoints {
  private readonly shelf: Shelf
  private readonly applier: Applier
  private readonly timers: Timers
  private running = false
  private stopped = false

  /** `prune` thins history, which a checkpoint carries. */
  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
    private readonly prune: () => Promise<unknown>,
    /** A checkpoint is due when the log has this many replaced records, and half as many as the tree has records. */
    private readonly leastWaste = 2000,
  ) {
    const { peers, exchange } = sync
    this.shelf = new Shelf(replica)
    this.applier = new Applier(replica, this.shelf)
    this.timers = new Timers(replica.env.clock)
    exchange.checkpoints = {
      offer: (store, theirs) => this.offer(store, theirs),
      take: (...args) => this.take(...args),
    }
    peers.onQuery('checkpoint', (peer, query) => ({
      checkpoint: this.shelf.of(peers.requireStore(peer, query.store))[0]?.signed,
    }))
    peers.onQuery('page', (peer, query) => ({
      page: this.shelf.page(peers.requireStore(peer, query.store), query.hash),
    }))
    for (const signal of [exchange.advanced, replica.outbox.committed, exchange.spoke])
      signal.on((store) => this.consider(store))
  }

  get busy(): boolean {
    return this.running || this.timers.has('make')
  }

  stop(): void {
    this.stopped = true
    this.timers.stop()
  }

  private isDue(store: Store): boolean {
    const { added, replacing, ousting } = this.shelf.tally(store)
    // An ousting may be disputed, and must not lie behind an older checkpoint that the other side declines.
    const outdated = !!ousting && this.replica.log.floor(store).length > 0
    return (
      (outdated || replacing >= Math.max(this.leastWaste, added / 2)) &&
      !store.clearing &&
      !this.shelf.isBusy(store)
    )
  }

  private consider(store: Store): void {
    if (this.running || !this.isDue(store)) return
    const owns = this.replica.stores.ownRole(store.number) === 'owner'
    if (!owns && this.timers.has(store.log)) return
    if (!owns) this.timers.once(store.log, ASK_AGAIN_MS, () => undefined)
    this.timers.once('make', SETTLE_MS, () => {
      this.running = true
      void this.renew()
        .catch((error: unknown) => {
          if (!this.stopped && !(error instanceof PeerUnavailable))
            this.replica.env.log.warn('cannot make a checkpoint', error)
        })
        .finally(() => (this.running = false))
    })
  }

  private async renew(): Promise<void> {
    const { stores, outbox, republisher, database } = this.replica
    await this.prune()
    for (const { number } of stores.all()) {
      const store = stores.get(number)
      if (!store || !this.isDue(store) || !republisher.worker.idle) continue
      if (stores.ownRole(number) !== 'owner') await this.borrow(store)
      else {
        if (!outbox.isEmpty(number)) database.transact(() => outbox.commitNow(store, []))
        await this.holding(store, () => makeCheckpoint(this.replica, this.shelf, store, () => !this.stopped))
      }
    }
  }

  /** Fetches a checkpoint that covers only what is here already, for the sake of dropping commits. */
  private async borrow(store: Store): Promise<void> {
    for (const peer of this.sync.peers.in(store)) {
      const { checkpoint: signed } = await peer
        .request('checkpoint', { store: store.id })
        .catch(() => ({ checkpoint: undefined }))
      const writers = signed && readCheckpoint(signed).writers
      const isNews = writers && this.shelf.of(store).every((own) => countMissing(writers, own.writers) > 0)
      if (
        isNews &&
        countMissing(writers, this.replica.log.knowledge(store)) === 0 &&
        (await this.take(peer, store, signed))
      )
        return
    }
  }

  private offer(store: Store, theirs: KnowledgeVector): SignedCheckpoint | undefined {
    const gone = countMissing(this.replica.log.floor(store), theirs) > 0
    return this.shelf.of(store).find(({ writers, records }) => {
      const missing = countMissing(writers, theirs)
      return missing > 0 && (gone || missing * RECORDS_PER_COMMIT > records)
    })?.signed
  }

  /** Returns whether it was taken. */
  private async take(peer: Peer, store: Store, signed: SignedCheckpoint): Promise<boolean> {
    const checkpoint = readCheckpoint(signed)
    if (checkpoint.store !== store.id) throw new ProtocolError('a checkpoint belongs to another store')
    verifyCheckpoint(checkpoint)
    if (this.applier.isApplying(store)) await this.applier.worker.drain()
    if (!this.mayTake(peer, store, checkpoint)) return false
    await this.holding(store, async () => {
      const absent = checkpoint.pages.filter((hash) => !this.shelf.page(store, hash))
      while (absent.length > 0) {
        await Promise.all(absent.splice(0, PAGES_AT_ONCE).map((hash) => this.fetchPage(peer, store, hash)))
        await this.replica.database.relief()
      }
      await this.applier.apply(store, checkpoint)
    })
    return true
  }

  /**
   * Its author must be an owner by the member list that is known here. A device that knows none yet, or an old
   * one, goes by the checkpoint's own list if a known owner appointed its author, or whoever hands it over could be
   * trusted with that anyway.
   * The user's Team Server is trusted only until the store has arrived, or it could name itself an owner.
   */
  private mayTake(peer: Peer, { number }: Store, checkpoint: Checkpoint): boolean {
    const { author, states } = checkpoint
    const { stores, identity } = this.replica
    const store = stores.get(number)
    if (!store || !peer.card) return false
    const stated = states.reduce(joinAccess, NO_ACCESS)
    if (stated.founding && storeIdOf(stated.founding) !== store.id) return false
    if (stores.roleOf(store, author) === 'owner') return true
    // A sibling may still hold the very commits that this device has just let go of.
    const isSibling = peer.card.user.id === identity.user.id
    if (
      store.refetching &&
      isSibling &&
      roleIn(joinAccess(stated, store.access), store.id, author) !== 'owner'
    )
      return false
    const isOwnServer = number !== ROOT_STORE && !!stores.roleOf(stores.root, peer.card)
    const trusted =
      isSibling ||
      provesAuthor(store.access, checkpoint) ||
      isVouchedCheckpoint(store.access, store.id, author, peer.card) ||
      outranksOwners(store.access, stated, author) ||
      stores.roleOf(store, peer.card) === 'owner' ||
      (!store.arrived && (isOwnServer || !stores.isMember(store, peer.card)))
    return trusted && roleIn(stated, store.id, author) === 'owner'
  }

  private async fetchPage(peer: Peer, store: Store, hash: Hash): Promise<void> {
    const { page } = await peer.request('page', { store: store.id, hash })
    if (!page) throw new PeerUnavailable('the checkpoint has been replaced')
    if (sha256(page) !== hash) throw new ProtocolError('a page does not match its hash')
    const anchors = decodePage(page).some(({ object }) => kindOf(object) === 'anchor')
    if (anchors && store.access.founding) throw new ProtocolError('a shared folder holds another')
    this.replica.database.transact(() => this.shelf.putPage(store, hash, page))
  }

  /** Pages that were fetched in vain stay until the next sweep, so that a second try resumes. */
  private async holding(store: Store, work: () => Promise<void>): Promise<void> {
    const holder = Symbol()
    this.shelf.hold(holder, store.log)
    try {
      await work()
    } finally {
      this.shelf.letGo(holder)
    }
  }
}
