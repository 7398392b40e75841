/**
 * How member logs spread. A device tells each peer the heads of each log, with the newest entries, and a peer that still
 * lacks some asks for them.
 *
 * A device that is out of a store is told and served only the entries that show why. It believes the entries and not the
 * peer, so nobody can put another out without the right to. Entries are also taken from such a device, since it may have
 * been let in again, or may have removed this one at the same time.
 */
import { ProtocolError } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { PAGE_BYTES } from '../log/member-log.js'
import { hasArrived, isClearing, type Store } from '../log/stores.js'
import type { Certificate } from '../members/certificates.js'
import type { SignedEntry } from '../members/entries.js'
import type { StoreId } from '../model/ids.js'
import type { Uses } from '../tree/replica.js'
import type { Exchange } from './exchange.js'
import { MAX_HEADS, type Notice } from './messages.js'
import { PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'

/** What one device says to another of a member log. Only one whom it counts as a member is told the `digest`. */
type Statement = Omit<Extract<Notice, { type: 'members' }>, 'type' | 'store' | 'entries'>

interface Conversation {
  told?: Statement
  heard?: Statement
  pulling?: boolean
}

const RETRY_MS = 3000
const MAX_PAGES_AT_ONCE = 64

export class MemberExchange {
  private readonly conversations = new WeakMap<Peer, Map<StoreId, Conversation>>()
  private readonly timers: Timers
  private pulls = 0

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'memberLog'>,
    private readonly peers: Peers,
    private readonly exchange: Exchange,
  ) {
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => this.pulls > 0)
    peers.reconsidered.on((peer) => this.tellAll(peer))
    peers.onNotice('members', (peer, { store: id, heads, digest, out, entries }) => {
      const store = this.storeOf(id)
      if (!store) return
      const conversation = this.conversationOn(store, peer)
      const heard = { heads, digest, out }
      // The peer may have ignored what it was told, because it did not have the store then.
      if (!isSame(conversation.heard, heard)) conversation.told = undefined
      conversation.heard = heard
      peer.hasExcluded ||= out
      if (out) exchange.forget(peer, store)
      this.take(store, peer, entries)
      this.tell(store, peer)
      void this.pull(id, peer)
    })
    peers.onQuery('entries', (peer, { store: id, known, skip }) => {
      const store = this.storeOf(id)
      const statement = store && this.statementFor(store, peer)
      if (!store || !statement) throw new PeerUnavailable('no such store')
      const entries = replica.memberLog.page(
        store,
        known,
        statement.digest ? undefined : statement.heads,
        skip,
      )
      return { entries }
    })
  }

  private storeOf(id: StoreId): Store | undefined {
    const store = this.replica.stores.byId(id)
    return isClearing(store) ? undefined : store
  }

  /** Two devices that have removed each other show each other no certificates. */
  private certificateOf(peer: Peer): Certificate | undefined {
    return peer.certificate ?? this.replica.identity.certificateOf(peer.device)
  }

  private conversationOn({ id }: Store, peer: Peer): Conversation {
    const all = this.conversations.get(peer) ?? new Map<StoreId, Conversation>()
    const conversation = all.get(id) ?? {}
    this.conversations.set(peer, all.set(id, conversation))
    return conversation
  }

  /** Undefined for a peer that has never had anything to do with the store. */
  private statementFor(store: Store, peer: Peer): Statement | undefined {
    const { stores, memberLog } = this.replica
    const [certificate, graph] = [this.certificateOf(peer), memberLog.of(store)]
    if (!certificate) return undefined
    if (stores.isMember(store, certificate))
      return { heads: graph.heads.slice(0, MAX_HEADS), digest: graph.digest, out: false }
    if (stores.mayRead(store, certificate)) return { heads: [], out: false }
    const heads = graph.proofFor(certificate).slice(0, MAX_HEADS)
    return heads.length > 0 ? { heads, out: true } : undefined
  }

  private tellAll(peer: Peer): void {
    const conversations = this.conversations.get(peer)
    for (const id of conversations?.keys() ?? []) if (!this.storeOf(id)) conversations?.delete(id)
    for (const store of this.replica.stores.all()) if (!isClearing(store)) this.tell(store, peer)
  }

  private tell(store: Store, peer: Peer): void {
    const statement = this.statementFor(store, peer)
    if (!statement) return
    const conversation = this.conversationOn(store, peer)
    const { told, heard } = conversation
    if (!isSame(told, statement)) {
      conversation.told = statement
      // New entries go along, so that they arrive before the commits that name them.
      const known = [...(told?.heads ?? []), ...(heard?.heads ?? [])]
      const entries = told ? this.replica.memberLog.page(store, known, statement.heads) : []
      if (statement.out) this.exchange.forget(peer, store)
      peer.notify({ type: 'members', store: store.id, ...statement, entries })
    }
    if (heard?.digest && statement.digest && heard.heads.join() === statement.heads.join())
      this.peers.setApart(peer, store, heard.digest !== statement.digest)
  }

  private take(store: Store, peer: Peer, entries: readonly SignedEntry[]): boolean {
    const { stores, memberLog } = this.replica
    const certificate = this.certificateOf(peer)
    if (certificate && stores.mayRead(store, certificate)) return memberLog.take(store, entries, 'member')
    // The first entries of a store decide whose word counts, so they must come from a device that is trusted.
    const isKnown = hasArrived(store) || memberLog.of(store).size > 0
    return isKnown && memberLog.take(store, entries, 'outsider')
  }

  private async pull(id: StoreId, peer: Peer): Promise<void> {
    const { memberLog, env } = this.replica
    let store = this.storeOf(id)
    const conversation = store && this.conversationOn(store, peer)
    if (!conversation || conversation.pulling) return
    const lacks = (it: Store): boolean =>
      !!conversation.heard?.heads.some((head) => !memberLog.has(it, head)) ||
      (!!conversation.heard?.digest && memberLog.isBlank(it))
    conversation.pulling = true
    this.pulls++
    try {
      while (store && lacks(store)) {
        const asked = conversation.heard
        const entries = await this.fetch(store, peer)
        store = this.storeOf(id)
        if (store && !this.take(store, peer, entries) && conversation.heard === asked) return
      }
      if (store && conversation.heard?.out) this.noteDismissal(store, peer)
    } catch (error) {
      if (error instanceof ProtocolError) return peer.drop(error)
      if (error instanceof PeerUnavailable) return
      env.log.warn('cannot take a change of members', error)
      this.timers.once(conversation, RETRY_MS, () => void this.pull(id, peer))
    } finally {
      conversation.pulling = false
      this.pulls--
    }
  }

  /** A member's pages are judged together, since void entries may be needed by a standing one on a later page. */
  private async fetch(store: Store, peer: Peer): Promise<SignedEntry[]> {
    const { memberLog, stores } = this.replica
    const known = memberLog.of(store).landmarks().slice(-MAX_HEADS)
    const pages: (readonly SignedEntry[])[] = []
    for (;;) {
      const { entries } = await peer.request('entries', { store: store.id, known, skip: pages.flat().length })
      const isFull = entries.reduce((bytes, { fields }) => bytes + fields.length, 0) >= PAGE_BYTES
      const isMember = peer.certificate && stores.mayRead(store, peer.certificate)
      if (pages.push(entries) === MAX_PAGES_AT_ONCE || !isFull || !isMember) return pages.flat()
    }
  }

  /** A peer counts this device as out. That is noted only if the entries agree. */
  private noteDismissal(store: Store, peer: Peer): void {
    const { stores, identity, database, memberLog } = this.replica
    const own = identity.certificate
    if (store.dismissedBy || stores.roleOf(store, own) || memberLog.of(store).proofFor(own).length === 0)
      return
    const certificate = this.certificateOf(peer)
    if (certificate && stores.roleOf(store, certificate))
      database.transact(() => stores.dismiss(store, peer.device))
  }
}

function isSame(one: Statement | undefined, other: Statement): boolean {
  return one?.heads.join() === other.heads.join() && one.digest === other.digest && one.out === other.out
}
