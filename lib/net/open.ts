import DHT, { type KeyPair, type SecretStream } from 'hyperdht'
import type { Log } from '../model/environment.js'
import type { DeviceId } from '../model/ids.js'
import { Dialler } from './dialler.js'
import { LinkTable } from './link-table.js'
import type { Interests, Link, Network } from './network.js'
import type { NetworkSettings } from './settings.js'
import { Swarm, type SwarmOwner } from './swarm.js'
import { atMost } from './timing.js'

export interface NetworkOptions extends NetworkSettings {
  /** 32 bytes. The Ed25519 public key that comes of it is the device's id. */
  readonly seed: Buffer
  readonly log: Log
}

const TRYING_LIMIT_MS = 5000
const NOTHING: Interests = { peers: [], announce: [], lookup: [] }

/** Opens no socket until something is wanted, and closes them all once nothing is and no link is left. */
export function openNetwork(options: NetworkOptions): Network {
  return new PeerNetwork(options)
}

class PeerNetwork implements Network {
  private readonly keyPair: KeyPair
  private readonly links: LinkTable
  private readonly listeners: ((link: Link) => void)[] = []
  private interests = NOTHING
  private active: { swarm: Swarm; dialler: Dialler } | null = null
  private stopping: Promise<unknown> = Promise.resolve()
  private closed = false

  constructor(private readonly options: NetworkOptions) {
    this.keyPair = DHT.keyPair(options.seed)
    this.links = new LinkTable(
      {
        isWanted: (device) => this.interests.peers.includes(device),
        linked: (link) => this.linked(link),
      },
      options.log,
    )
  }

  want(interests: Interests): void {
    if (this.closed) return
    this.interests = interests
    if (!this.isIdle()) this.start()
    this.active?.swarm.announce(interests.announce)
    this.active?.dialler.want(interests.peers, interests.lookup)
    this.stopIfIdle()
  }

  onLink(listener: (link: Link) => void): void {
    this.listeners.push(listener)
  }

  async tried(): Promise<void> {
    await atMost(TRYING_LIMIT_MS, Promise.all([this.active?.swarm.announced(), this.active?.dialler.tried()]))
  }

  async close(): Promise<void> {
    this.want(NOTHING)
    this.closed = true
    this.stop()
    await this.stopping
  }

  private isIdle(): boolean {
    const { peers, announce, lookup } = this.interests
    return peers.length + announce.length + lookup.length === 0
  }

  private start(): void {
    const { bootstrap, log } = this.options
    if (this.active || bootstrap === 'none') return
    const owner: SwarmOwner = {
      called: (stream) => this.called(stream),
      revived: () => this.active?.dialler.retryNow(),
      replace: () => this.restartIfUnused(),
      predecessorsGone: this.stopping,
    }
    const swarm = new Swarm(this.keyPair, bootstrap, owner, log)
    const dialler = new Dialler(this.keyPair.publicKey.toString('hex') as DeviceId, swarm, this.links)
    this.active = { swarm, dialler }
  }

  private restartIfUnused(): boolean {
    if (!this.links.isEmpty()) return false
    this.stop()
    this.want(this.interests)
    return true
  }

  private stopIfIdle(): void {
    if (this.isIdle() && this.links.isEmpty()) this.stop()
  }

  private stop(): void {
    if (!this.active) return
    const { swarm, dialler } = this.active
    this.active = null
    dialler.stop()
    const stopped = this.links
      .closeAll()
      .then(() => swarm.close())
      .catch((error) => this.options.log.warn('Could not leave the DHT cleanly', error))
    this.stopping = Promise.all([this.stopping, stopped])
  }

  private called(stream: SecretStream): void {
    if (this.isIdle()) stream.on('error', () => {}).destroy()
    else void this.links.add(stream, 'udp')
  }

  private linked(link: Link): void {
    if (this.isIdle()) link.close()
    else for (const listener of this.listeners) listener(link)
    this.active?.dialler.linked(link.remote)
    void this.links.get(link.remote)?.gone.then(() => this.stopIfIdle())
  }
}
