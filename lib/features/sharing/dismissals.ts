import { readCommit, recordsIn, type KnowledgeVector, type SignedCommit } from '../../log/commit.js'
import { Quarantine } from '../../log/quarantine.js'
import { isClearing, type Store } from '../../log/stores.js'
import { oustsOwner } from '../../log/succession.js'
import {
  isRevoked,
  membershipOf,
  registerIn,
  removalOf,
  writes,
  type Membership,
} from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import type { DeviceId, StoreId } from '../../model/ids.js'
import { dotsOf, type Version } from '../../model/register.js'
import { covers, type Dot } from '../../model/version-vector.js'
import { MAX_PULLED } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'

const MAX_APPEAL_BYTES = 4 * 1024 * 1024

/**
 * A device that was removed from a store is served nothing, so it cannot read of its removal in the log. A peer
 * tells it with a notice, called a dismissal. Its folder then stays as it is, read-only.
 *
 * Two owners who removed each other at once would never speak again. So each may send the commits that hold its
 * own removal of the other, which is called an appeal, and the joined member list decides between them.
 */
export class Dismissals {
  private readonly told = new WeakMap<Peer, Map<StoreId, string>>()

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log'>,
    private readonly sync: Sync,
  ) {
    const { peers, exchange } = sync
    const { stores } = replica
    for (const signal of [peers.linked, peers.identified]) signal.on((peer) => this.tell(peer))
    // It may have dropped the store on being told, and got it back from a sibling that has not heard.
    peers.turnedAway.on((peer, store) => {
      if (this.told.get(peer)?.delete(store.id)) this.tell(peer)
    })
    peers.onNotice('dismissed', (peer, { store: id, dots, knowledge }) => {
      const store = stores.byId(id)
      const certificate = this.certificateOf(peer)
      if (!store || !certificate) return
      const member = stores.mayRead(store, certificate)
      const doubts = this.areOf(store, certificate, dots)
      if (!doubts) exchange.forget(peer, store)
      if (knowledge && (member || this.wasOwner(store, peer)))
        this.appeal(store, peer, certificate, knowledge)
      if (doubts || !member || store.dismissedBy || !this.isNews(store, dots)) return
      if (this.believes(store, certificate)) this.set(store, peer)
      else if (knowledge && dots.length > 0)
        peer.notify({ type: 'dismissed', store: id, dots, knowledge: replica.log.knowledge(store) })
    })
    peers.onNotice('appeal', (peer, { store: id, commits }) => {
      const store = stores.byId(id)
      const certificate = this.certificateOf(peer)
      if (!store || isClearing(store) || !certificate) return
      if (!stores.mayRead(store, certificate) && !this.wasOwner(store, peer)) return
      const quarantine = new Quarantine()
      for (const commit of commits) exchange.receive(store, readCommit(commit), quarantine)
    })
    exchange.peerOpenedStore.on((store, peer) => {
      if (store.dismissedBy && (store.dismissedBy === peer.device || this.isOtherOwner(store, peer)))
        this.set(store, undefined)
    })
    exchange.advanced.on(() => {
      for (const store of stores.all()) if (this.isOverruled(store)) this.set(store, undefined)
    })
  }

  /**
   * Devices of owners whom this user removed. They may have done the same at the same time, and then neither side
   * would call the other. So they are worth calling, though they share nothing.
   */
  rivals(): DeviceId[] {
    const { stores, identity } = this.replica
    const ousted = stores.all().flatMap((store) => {
      const byUs = ({ device, value }: Version<Membership>): boolean =>
        value.role === 'none' &&
        value.seniority !== undefined &&
        identity.certificateOf(device)?.user.id === identity.user.id
      if (!stores.ownRole(store.number)) return []
      return store.access.members.flatMap(([user, { heads }]) => (heads.some(byUs) ? user : []))
    })
    return identity
      .others()
      .filter(({ user }) => user.id !== identity.user.id && ousted.includes(user.id))
      .map(deviceOf)
  }

  /**
   * Members of the folders that this device was told to leave. It calls none of them, but one may call with the
   * news that the removal does not hold.
   */
  formerPeers(): DeviceId[] {
    const { stores, identity } = this.replica
    if (stores.root.dismissedBy) return []
    const left = stores.all().filter((store) => store.dismissedBy)
    return identity
      .others()
      .filter((certificate) => left.some((store) => stores.mayRead(store, certificate)))
      .map(deviceOf)
  }

  private tell(peer: Peer): void {
    const { stores, log, identity } = this.replica
    const told = this.told.get(peer) ?? new Map<StoreId, string>()
    for (const store of stores.all()) {
      // Two who have removed each other show no certificates.
      const certificate =
        peer.certificate ?? (this.wasOwner(store, peer) ? identity.certificateOf(peer.device) : undefined)
      if (!certificate || isClearing(store) || stores.mayRead(store, certificate)) continue
      const uninvited = store.uninvited
        ?.filter(({ user }) => user === certificate.user.id)
        .map(({ dot }) => dot)
      const dots = uninvited?.length ? uninvited : removalOf(store.access, certificate)
      if (!dots || told.get(store.id) === dots.join()) continue
      this.told.set(peer, told.set(store.id, dots.join()))
      const knowledge = this.wasOwner(store, peer) ? log.knowledge(store) : undefined
      this.sync.exchange.forget(peer, store)
      peer.notify({ type: 'dismissed', store: store.id, dots, knowledge })
    }
  }

  private certificateOf(peer: Peer): Certificate | undefined {
    return peer.certificate ?? this.replica.identity.certificateOf(peer.device)
  }

  private isOtherOwner(store: Store, { certificate }: Peer): boolean {
    const { stores, identity } = this.replica
    return (
      !!certificate &&
      certificate.user.id !== identity.user.id &&
      stores.roleOf(store, certificate) === 'owner'
    )
  }

  /** Whoever dismissed this device has lost their own rights, and its own list or an owner counts it as a member. */
  private isOverruled(store: Store): boolean {
    const { stores, identity } = this.replica
    const { peers, exchange } = this.sync
    const by = store.dismissedBy && identity.certificateOf(store.dismissedBy)
    if (!by) return false
    if (by.user.id === identity.user.id)
      return isRevoked(stores.root.access, by) && stores.isMember(store, identity.certificate)
    if (writes(stores.roleOf(store, by))) return false
    if (stores.roleOf(store, identity.certificate)) return true
    return peers.in(store).some((peer) => this.isOtherOwner(store, peer) && exchange.hasOpened(peer, store))
  }

  private wasOwner(store: Store, peer: Peer): boolean {
    const certificate = this.certificateOf(peer)
    if (
      !certificate ||
      isRevoked(store.access, certificate) ||
      isRevoked(this.replica.stores.root.access, certificate)
    )
      return false
    return membershipOf(store.access, certificate.user.id)?.seniority !== undefined
  }

  /**
   * A dismissal comes without proof, and makes the folder read-only here. So a viewer is never believed, and an
   * editor is not believed by an owner. Anyone is believed if this device's own list already lacks it, and so is
   * another of the user's devices.
   */
  private believes(store: Store, certificate: Certificate): boolean {
    const { stores, identity } = this.replica
    const [theirs, own] = [certificate, identity.certificate].map((it) => stores.roleOf(store, it))
    if (!own || certificate.user.id === identity.user.id) return true
    return theirs === 'owner' || (theirs === 'editor' && own !== 'owner')
  }

  /** A peer that doubts its dismissal sends the same versions back, to ask for the commits that hold them. */
  private areOf({ access }: Store, certificate: Certificate, dots: readonly Dot[]): boolean {
    const register = registerIn(access.members, certificate.user.id)
    const has = (dot: Dot): boolean =>
      !!register && covers([...register.replaced, ...dotsOf(register.heads)], dot)
    return dots.some(has)
  }

  /** Whether a dismissal is new. A peer that has not heard of a later invitation would repeat an old removal. */
  private isNews({ access }: Store, dots: readonly Dot[]): boolean {
    const { id } = this.replica.identity.user
    const served = access.enrolments.filter(([key]) => key.endsWith(id)).map(([, register]) => register)
    const registers = [registerIn(access.members, id), ...served]
    return dots.length === 0 || dots.some((dot) => !registers.some((it) => it && covers(it.replaced, dot)))
  }

  /**
   * Sends the peer what it lacks, up to this user's latest removal of another owner, if there is one. A peer that
   * is out gets what leads up to its own removal, whoever made it, and nothing later.
   */
  private appeal(store: Store, peer: Peer, certificate: Certificate, knowledge: KnowledgeVector): void {
    const { log, identity, database, stores } = this.replica
    const member = stores.mayRead(store, certificate)
    const commits: SignedCommit[] = []
    let [bytes, length] = [0, 0]
    for (const signed of log.above(store, knowledge)) {
      bytes += signed.envelope.length + signed.body.length
      if (bytes > MAX_APPEAL_BYTES || commits.push(signed) > MAX_PULLED) break
      const commit = readCommit(signed)
      const ousts = recordsIn(commit).some(
        (it) => oustsOwner(it) && (member || it.user === certificate.user.id),
      )
      if (ousts && (!member || log.certificateOf(store, commit.writer)?.user.id === identity.user.id))
        length = commits.length
    }
    if (length === 0) return
    const send = (): void =>
      peer.notify({ type: 'appeal', store: store.id, commits: commits.slice(0, length) })
    database.durable().then(send, () => undefined)
  }

  private set(store: Store, by: Peer | undefined): void {
    const { database, stores } = this.replica
    database.transact(() => (by ? stores.dismiss(store, by.device) : stores.readmit(store)))
  }
}
