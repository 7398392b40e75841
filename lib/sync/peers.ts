import { isDeepStrictEqual } from 'node:util'
import type { Cancel } from '../base/environment.js'
import { ProtocolError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import type { Store } from '../log/stores.js'
import { deviceOf, isGenuine, type Certificate } from '../members/certificates.js'
import type { DeviceId, StoreId } from '../model/ids.js'
import type { Link } from '../net/network.js'
import type { Uses } from '../tree/replica.js'
import { PROTOCOL_VERSION, type Answer, type Notice, type Requests } from './messages.js'
import { NO_TRAFFIC, Peer, PeerUnavailable } from './peer.js'

type NoticeOf<Type> = Extract<Notice, { type: Type }>
type NoticeHandler<Type> = (peer: Peer, notice: NoticeOf<Type>) => void
type QueryHandler<Type extends keyof Requests> = (
  peer: Peer,
  query: Requests[Type][0],
) => Requests[Type][1] | Promise<Requests[Type][1]>

/**
 * An unknown device gets this long to redeem a code, and then its link is closed. A former member's link stays open,
 * since it would only dial again.
 */
export const STRANGER_MS = 20_000
/** Checking a certificate is costly and anyone may send one. An honest peer sends another only when its own changes. */
const MAX_GREETINGS = 64

/**
 * The connected devices: who each is, what it may see, and where its messages go. A peer is a stranger until it has
 * shown a certificate by which it shares a store with this device.
 */
export class Peers {
  /** A link has come up. The peer has not shown its certificate yet. */
  readonly linked = new Signal<[Peer]>()
  /** A peer shares a store with this device. This is sent again whenever the stores that it shares may have changed. */
  readonly peerAuthorized = new Signal<[Peer]>()
  /** A peer, member or not, has shown its certificate. This is sent again whenever rights may have changed. */
  readonly identified = new Signal<[Peer]>()
  /** Like `identified`, but also for a peer that has shown no certificate, and before either of the above. */
  readonly reconsidered = new Signal<[Peer]>()
  /** Some device speaks another version of the protocol. The sentence says which device to update. */
  readonly misunderstood = new Signal<[string]>()
  readonly left = new Signal<[Peer]>()
  readonly traffic = { ...NO_TRAFFIC }
  /** Known devices that speak another version of the protocol, with a sentence on each. */
  readonly mismatched = new Map<DeviceId, string>()

  private readonly peers = new Map<DeviceId, Peer>()
  /** Each stranger, with the timer that will close its link. */
  private readonly strangers = new Map<Peer, Cancel>()
  /** The revision of this device's certificate that each peer has been shown. */
  private readonly shown = new WeakMap<Peer, number>()
  /** The stores in which each peer is on the other side of a split. */
  private readonly apart = new WeakMap<Peer, Set<StoreId>>()
  private readonly noticeHandlers = new Map<string, NoticeHandler<never>>()
  private readonly queryHandlers = new Map<string, QueryHandler<never>>()

  constructor(private readonly replica: Uses<'identity' | 'stores'>) {
    this.onNotice('hello', (peer, { certificate }) => certificate && this.greeted(peer, certificate))
    replica.stores.changed.on(() => {
      for (const peer of this.all()) this.reconsider(peer)
    })
  }

  onNotice<Type extends Notice['type']>(type: Type, handler: NoticeHandler<Type>): void {
    this.noticeHandlers.set(type, handler as unknown as NoticeHandler<never>)
  }

  /** Like `onNotice`, but ignores a notice about a store that is not here or that the peer may not read. */
  onStoreNotice<Type extends Extract<Notice, { store: StoreId }>['type']>(
    type: Type,
    handler: (peer: Peer, store: Store, notice: NoticeOf<Type>) => void,
  ): void {
    this.onNotice(type, (peer, notice) => {
      const store = this.storeFor(peer, (notice as { store: StoreId }).store)
      if (store) handler(peer, store, notice)
    })
  }

  onQuery<Type extends keyof Requests>(type: Type, handler: QueryHandler<Type>): void {
    this.queryHandlers.set(type, handler)
  }

  accept(link: Link): void {
    const { env } = this.replica
    this.peers.get(link.remote)?.close()
    let greetings = 0
    const peer: Peer = new Peer(link, env, this.traffic, {
      notice: (notice) => {
        if (notice.type === 'hello' && ++greetings > MAX_GREETINGS)
          throw new ProtocolError('too many greetings')
        this.noticeHandlers.get(notice.type)?.(peer, notice as never)
      },
      query: async (query) => {
        const handler = this.queryHandlers.get(query.type)
        if (!handler) throw new PeerUnavailable('not served here')
        const fields: object = await handler(peer, query as never)
        return { type: query.type, ...fields } as Answer
      },
      otherVersion: (version) => this.noteVersion(peer.device, 'protocol', version, PROTOCOL_VERSION),
      closed: () => {
        this.strangers.get(peer)?.()
        this.strangers.delete(peer)
        if (this.peers.get(peer.device) === peer) this.peers.delete(peer.device)
        this.left.emit(peer)
      },
    })
    this.peers.set(peer.device, peer)
    this.reconsider(peer)
    if (!this.shown.has(peer)) peer.notify({ type: 'hello' })
    peer.listen()
    if (peer.open) this.linked.emit(peer)
  }

  /** Includes strangers, unlike `connected` and `get`. */
  all(): Peer[] {
    return [...this.peers.values()]
  }

  connected(): Peer[] {
    return this.all().filter((peer) => !this.strangers.has(peer))
  }

  get(device: DeviceId): Peer | undefined {
    const peer = this.peers.get(device)
    return peer && !this.strangers.has(peer) ? peer : undefined
  }

  /**
   * All devices that share a store with this one, connected or not. A store from which this device has been dismissed
   * does not count.
   */
  known(withDormant = false, among = this.replica.identity.others()): Certificate[] {
    const { stores } = this.replica
    return among.filter(
      (certificate) =>
        (withDormant || !certificate.dormant) &&
        stores.sharedWith(certificate).some((store) => !store.dismissedBy),
    )
  }

  /** This user's other devices. */
  siblings(withDormant = false): Certificate[] {
    return this.known(withDormant).filter(({ user }) => user.id === this.replica.identity.user.id)
  }

  storesOf(peer: Peer): Store[] {
    return this.replica.stores.all().filter((store) => this.shares(peer, store))
  }

  /** The store with this id, if the peer may read it. */
  storeFor(peer: Peer, id: StoreId): Store | undefined {
    const store = this.replica.stores.byId(id)
    return store && this.shares(peer, store) ? store : undefined
  }

  /** For answering a request. A store that the peer may not read looks like one that is not here. */
  requireStore(peer: Peer, id: StoreId): Store {
    const store = this.storeFor(peer, id)
    // While a store is being fetched, its inviter is pulled from on trust, but is served only once the member list
    // names it.
    if (!store || !peer.certificate || !this.replica.stores.isMember(store, peer.certificate))
      throw new PeerUnavailable('no such store')
    return store
  }

  /** The peers that may read a store. */
  in(store: Store): Peer[] {
    return this.all().filter((peer) => this.shares(peer, store))
  }

  apartIn({ id }: Store): Peer[] {
    return this.all().filter((peer) => this.apart.get(peer)?.has(id))
  }

  /** Two members who have the same entries and took different sides of a split exchange nothing else of the store. */
  setApart(peer: Peer, { id }: Store, isApart: boolean): void {
    const apart = this.apart.get(peer) ?? new Set()
    if (apart.has(id) === isApart) return
    this.apart.set(peer, apart)
    if (!apart.delete(id)) apart.add(id)
    this.reconsider(peer)
  }

  closeAll(): void {
    for (const peer of this.all()) peer.close()
  }

  /** Takes a certificate from the device itself, in a greeting or with a code. */
  greeted(peer: Peer, certificate: Certificate): void {
    const known = isDeepStrictEqual(certificate, this.replica.identity.certificateOf(peer.device))
    if (deviceOf(certificate) !== peer.device || !(known || isGenuine(certificate)))
      throw new ProtocolError('its certificate is false')
    peer.certificate = certificate
    this.mismatched.delete(peer.device)
    this.reconsider(peer)
  }

  noteVersion(device: DeviceId, layer: 'protocol' | 'link protocol', theirs: number, ours: number): void {
    const name = this.replica.identity.certificateOf(device)?.name
    const older = theirs < ours ? (name ?? 'that device') : 'this device'
    const sentence =
      `${name ?? 'A device that answered'} speaks ${layer} ${theirs} and this device speaks ${ours}. ` +
      `Update bbfs on ${older}.`
    if (name !== undefined) this.mismatched.set(device, sentence)
    const peer = this.peers.get(device)
    if (peer) peer.mismatch = sentence
    this.misunderstood.emit(sentence)
  }

  private shares(peer: Peer, store: Store): boolean {
    const { certificate } = peer
    return (
      !!certificate && this.replica.stores.mayRead(store, certificate) && !this.apart.get(peer)?.has(store.id)
    )
  }

  /** Decides whether a peer is a stranger. Only a peer that shares a store is shown this device's certificate. */
  private reconsider(peer: Peer): void {
    const { identity, stores, database, env } = this.replica
    const certificate = peer.certificate ?? identity.certificateOf(peer.device)
    const shares = certificate && stores.sharedWith(certificate).length > 0
    if (shares && this.shown.get(peer) !== identity.certificate.revision) {
      this.shown.set(peer, identity.certificate.revision)
      peer.notify({ type: 'hello', certificate: identity.certificate })
    }
    this.reconsidered.emit(peer)
    if (peer.certificate) this.identified.emit(peer)
    if (shares && peer.certificate) {
      this.strangers.get(peer)?.()
      this.strangers.delete(peer)
      database.transact(() => identity.learn(certificate))
      this.peerAuthorized.emit(peer)
    } else if (!this.strangers.has(peer)) {
      this.strangers.set(
        peer,
        env.clock.after(STRANGER_MS, () => identity.certificateOf(peer.device) ?? peer.close()),
      )
    }
  }
}
