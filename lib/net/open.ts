/**
 * The real `Network`. Two transports find devices and open Noise streams to them:
 *
 * - UDP, through the DHT: `DhtTransport` listens, announces and dials.
 * - TCP: `TcpTransport` listens, and dials what it learns from mDNS, from `--peer` and from offers on UDP links.
 *
 * Every stream goes to the `LinkTable`, which wraps it in a `Carrier` and joins all the carriers to one device in one
 * `CarriedLink`. So a link can move from UDP to TCP and back, and the sync protocol does not notice.
 */
import DHT, { type KeyPair, type SecretStream } from 'hyperdht'
import type { Log } from '../base/environment.js'
import type { DeviceId } from '../model/ids.js'
import type { CarriedLink } from './carried-link.js'
import { DhtTransport } from './dht-transport.js'
import { LinkTable, type LinkTableOwner } from './link-table.js'
import { NOTHING, type Interests, type Link, type Network, type VersionListener } from './network.js'
import type { NetworkSettings } from './settings.js'
import { TcpTransport } from './tcp-transport.js'
import { atMost } from './timing.js'

interface NetworkOptions extends NetworkSettings {
  /** 32 bytes. The Ed25519 public key that comes of it is the device's id. */
  readonly seed: Buffer
  readonly log: Log
}

const TRYING_LIMIT_MS = 5000
/** A link that ends sooner than this was probably turned down, so redialling keeps its slow pace. */
const STEADY_LINK_MS = 5000

/** Opens no socket until something is wanted, and closes them all once nothing is and no link is left. */
export function openNetwork(options: NetworkOptions): Network {
  return new PeerNetwork(options)
}

class PeerNetwork implements Network {
  private readonly keyPair: KeyPair
  private readonly links: LinkTable
  private readonly linkedMs = new WeakMap<Link, number>()
  private readonly listeners: ((link: Link) => void)[] = []
  private readonly versionListeners: VersionListener[] = []
  private interests = NOTHING
  private tcp: TcpTransport | null = null
  private dht: DhtTransport | null = null
  private stopping: Promise<unknown> = Promise.resolve()
  private closed = false

  constructor(private readonly options: NetworkOptions) {
    this.keyPair = DHT.keyPair(options.seed)
    const self = this.keyPair.publicKey.toString('hex') as DeviceId
    const owner: LinkTableOwner = {
      isWanted: (device) => this.interests.peers.includes(device) || this.interests.awaited.includes(device),
      linked: (link) => this.linked(link),
      changed: () => this.tcp?.review(),
      unlinked: (link) => this.unlinked(link),
      otherVersion: (...mismatch) => this.versionListeners.forEach((listener) => listener(...mismatch)),
    }
    this.links = new LinkTable(self, owner, options.log)
  }

  want(interests: Interests): void {
    if (this.closed) return
    this.interests = interests
    if (!this.isIdle()) this.start()
    this.tcp?.want(interests)
    this.dht?.want(interests)
    this.stopIfIdle()
  }

  onLink(listener: (link: Link) => void): void {
    this.listeners.push(listener)
  }

  onOtherVersion(listener: VersionListener): void {
    this.versionListeners.push(listener)
  }

  async tried(): Promise<void> {
    const { tcp, dht } = this
    if (tcp) await atMost(TRYING_LIMIT_MS, Promise.all([tcp.tried(), dht?.tried()]))
  }

  async close(): Promise<void> {
    this.want(NOTHING)
    this.closed = true
    this.stop()
    await this.stopping
  }

  private isIdle(): boolean {
    const { peers, awaited, announce, lookup } = this.interests
    return peers.length + awaited.length + announce.length + lookup.length === 0
  }

  private start(): void {
    const { bootstrap, lan, fixedPeers, port, log } = this.options
    const unreachable = bootstrap === 'none' && !lan && fixedPeers.length === 0 && port === 0
    if (unreachable) return
    this.tcp ??= new TcpTransport(this.keyPair, this.options, this.links, () => this.dht?.revive(), log)
    if (bootstrap === 'none') return
    const owner = {
      called: (stream: SecretStream) =>
        this.isIdle() ? stream.on('error', () => {}).destroy() : void this.links.add(stream),
      replace: () => this.rejoinIfUnused(),
      predecessorsGone: this.stopping,
    }
    this.dht ??= new DhtTransport(this.keyPair, bootstrap, this.links, owner, log)
  }

  /** Starts a new swarm, unless a link still runs over the sockets of the present one. Returns whether it did. */
  private rejoinIfUnused(): boolean {
    if (this.links.all().some(({ udpHost }) => udpHost !== undefined)) return false
    this.leaveDht(Promise.resolve())
    this.want(this.interests)
    return true
  }

  private leaveDht(streamsGone: Promise<void>): void {
    const { dht } = this
    this.dht = null
    dht?.stopDialling()
    const left = streamsGone
      .then(() => dht?.close())
      .catch((error) => this.options.log.warn('Could not leave the DHT cleanly', error))
    this.stopping = Promise.all([this.stopping, left])
  }

  private stopIfIdle(): void {
    if (this.isIdle() && this.links.all().length === 0) this.stop()
  }

  private stop(): void {
    const { tcp } = this
    if (!tcp) return
    this.tcp = null
    tcp.close()
    this.leaveDht(this.links.closeAll())
  }

  private linked(link: CarriedLink): void {
    if (this.isIdle()) return link.close()
    this.linkedMs.set(link, performance.now())
    for (const listener of this.listeners) listener(link)
    this.dht?.linked(link.remote)
    this.tcp?.review()
  }

  private unlinked(link: CarriedLink): void {
    this.tcp?.review()
    if (performance.now() - (this.linkedMs.get(link) ?? Infinity) > STEADY_LINK_MS) {
      this.dht?.retryNow(link.remote)
      if (this.interests.peers.includes(link.remote)) this.tcp?.searchNow()
    }
    this.stopIfIdle()
  }
}
