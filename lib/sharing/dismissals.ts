import { membershipOf, registerIn, removalOf } from '../model/access.js'
import { readCommit, recordsIn, type KnowledgeVector, type SignedCommit } from '../model/commit.js'
import { covers, type Dot } from '../model/version-vector.js'
import { Quarantine } from '../replica/inbox.js'
import type { Replica } from '../replica/replica.js'
import type { Store } from '../replica/stores.js'
import { MAX_PULLED } from '../sync/messages.js'
import type { Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'

const MAX_APPEAL_BYTES = 4 * 1024 * 1024

/**
 * A removed device is served nothing, so it is simply told. Its folder then stays as it is, read-only.
 * Two owners who removed each other at once would never speak again, so each may hand over its own removal
 * of the other, and the member list decides between them.
 */
export class Dismissals {
  private readonly told = new WeakMap<Peer, Set<string>>()

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
  ) {
    const { peers, exchange } = sync
    const { stores, identity } = replica
    peers.identified.on((peer) => this.tell(peer))
    peers.onNotice('dismissed', (peer, { store: id, dots, knowledge }) => {
      const store = stores.byId(id)
      const card = peer.card ?? identity.cardOf(peer.device)
      if (!store || !card) return
      exchange.forget(peer, store)
      const member = stores.mayRead(store, card)
      if (knowledge && (member || this.wasOwner(store, peer))) this.appeal(store, peer, knowledge)
      if (member && !store.dismissedBy && this.isNews(store, dots)) this.set(store, peer)
    })
    peers.onNotice('appeal', (peer, { store: id, commits }) => {
      const store = stores.byId(id)
      if (!store || store.clearing || !this.wasOwner(store, peer)) return
      const quarantine = new Quarantine()
      for (const commit of commits) exchange.receive(store, readCommit(commit), quarantine)
    })
    exchange.spoke.on((store, peer) => {
      const owner =
        peer.card && peer.card.user.id !== identity.user.id && stores.roleOf(store, peer.card) === 'owner'
      if (store.dismissedBy && (store.dismissedBy === peer.device || owner)) this.set(store, undefined)
    })
  }

  private tell(peer: Peer): void {
    const { stores, log } = this.replica
    const told = this.told.get(peer) ?? new Set<string>()
    for (const store of stores.all()) {
      const { card } = peer
      if (!card || store.clearing || stores.mayRead(store, card)) continue
      const uninvited = store.uninvited?.filter(({ user }) => user === card.user.id).map(({ dot }) => dot)
      const dots = uninvited?.length ? uninvited : removalOf(store.access, card)
      if (!dots || told.has(store.id + dots.join())) continue
      this.told.set(peer, told.add(store.id + dots.join()))
      const knowledge = this.wasOwner(store, peer) ? log.knowledge(store) : undefined
      this.sync.exchange.forget(peer, store)
      peer.notify({ type: 'dismissed', store: store.id, dots, knowledge })
    }
  }

  private wasOwner(store: Store, peer: Peer): boolean {
    const card = peer.card ?? this.replica.identity.cardOf(peer.device)
    return !!card && membershipOf(store.access, card.user.id)?.seniority !== undefined
  }

  /** A peer that has not heard of a later invitation repeats an old removal. */
  private isNews({ access }: Store, dots: readonly Dot[]): boolean {
    const { id } = this.replica.identity.user
    const served = access.enrolments.filter(([key]) => key.endsWith(id)).map(([, register]) => register)
    const registers = [registerIn(access.members, id), ...served]
    return dots.length === 0 || dots.some((dot) => !registers.some((it) => it && covers(it.replaced, dot)))
  }

  /** Sends the peer what it lacks, up to this user's latest removal of another owner, if there is one. */
  private appeal(store: Store, peer: Peer, knowledge: KnowledgeVector): void {
    const { log, identity, database } = this.replica
    const commits: SignedCommit[] = []
    let [bytes, length] = [0, 0]
    for (const signed of log.above(store, knowledge)) {
      bytes += signed.envelope.length + signed.body.length
      if (bytes > MAX_APPEAL_BYTES || commits.push(signed) > MAX_PULLED) break
      const commit = readCommit(signed)
      const ousts = recordsIn(commit).some(
        (it) =>
          it.type === 'member' &&
          it.version.value.role !== 'owner' &&
          it.version.value.seniority !== undefined,
      )
      if (ousts && log.cardOf(store, commit.writer)?.user.id === identity.user.id) length = commits.length
    }
    if (length === 0) return
    const send = (): void =>
      peer.notify({ type: 'appeal', store: store.id, commits: commits.slice(0, length) })
    database.durable().then(send, () => undefined)
  }

  private set(store: Store, by: Peer | undefined): void {
    this.replica.database.transact(() => this.replica.stores.update(store, { dismissedBy: by?.device }))
  }
}
