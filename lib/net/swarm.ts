import DHT, { type KeyPair, type SecretStream } from 'hyperdht'
import Hyperswarm, { type Discovery } from 'hyperswarm'
import type { Log } from '../base/environment.js'
import type { DeviceId, Hash } from '../model/ids.js'
import { isLoopbackOnly, LOOPBACK, type Bootstrap } from './settings.js'
import { atMost, Backoff } from './timing.js'

const WATCH_INTERVAL_MS = 1000
/** A private DHT that restarts forgets every record and gives no sign of it, so a device looks itself up this often. */
const PRIVATE_RECORD_CHECK_MS = 3000
const WITHDRAWAL_MS = 1000

export interface SwarmOwner {
  called(stream: SecretStream): void
  /** The DHT has come back, or this machine's addresses have changed: what failed may work now. */
  revived(): void
  /** Asks to be replaced by a new swarm. False if links depend on this one. */
  replace(): boolean
  /** Resolves once earlier swarms have closed. Closing withdraws this device's record, whichever swarm wrote it. */
  readonly predecessorsGone: Promise<unknown>
}

/**
 * This device's presence in the DHT. hyperswarm listens and announces. Dialling is left to the caller, because
 * hyperswarm's own retries soon fall to one in ten minutes, and its firewall bans for good.
 */
export class Swarm {
  /** Resolves once this device can be dialled, or the DHT has been found to be down. */
  readonly listening: Promise<void>

  private readonly dht: DHT
  private readonly swarm: Hyperswarm
  private readonly topics = new Map<Hash, Discovery>()
  private readonly watchPace = new Backoff(WATCH_INTERVAL_MS, WATCH_INTERVAL_MS)
  private readonly searchPace: Backoff
  private closed = false

  constructor(
    private readonly keyPair: KeyPair,
    private readonly bootstrap: Exclude<Bootstrap, 'none'>,
    private readonly owner: SwarmOwner,
    private readonly log: Log,
  ) {
    this.searchPace = new Backoff(250, bootstrap === 'public' ? 30_000 : 5000)
    this.dht = new DHT({
      bootstrap: bootstrap === 'public' ? undefined : bootstrap,
      host: isLoopbackOnly(bootstrap) ? LOOPBACK : '0.0.0.0',
      // hyperdht's default port is also that of `bbfs bootstrap`, which may start later on this machine.
      port: [0, 0],
      // A device comes and goes, so it keeps no records for others.
      ephemeral: true,
    })
    this.swarm = new Hyperswarm({ keyPair, dht: this.dht })
    this.swarm.on('connection', (stream: SecretStream) => owner.called(stream))
    this.listening = this.listen().catch((error) => this.report('Could not listen on the DHT', error))
    this.watch().catch((error) => this.report('Could not rejoin the DHT', error))
  }

  /** Retries at once, because the machine has woken or its addresses have changed. */
  revive(): void {
    this.searchPace.reset()
    this.owner.revived()
  }

  /** Announces these topics and no others. */
  announce(topics: readonly Hash[]): void {
    // Joining a topic starts listening, which must not happen before `listen` allows it.
    void this.listening.then(() => this.closed || this.joinOnly(topics))
  }

  async announced(): Promise<void> {
    await this.listening
    await Promise.allSettled([...this.topics.values()].map((discovery) => discovery.flushed()))
  }

  /** Yields a device once for each node that knows of it. */
  async *announcers(topic: Hash): AsyncGenerator<DeviceId> {
    try {
      for await (const { peers } of this.dht.lookup(Buffer.from(topic, 'hex'))) {
        for (const { publicKey } of peers) yield publicKey.toString('hex') as DeviceId
      }
    } catch (error) {
      this.report('A lookup failed', error)
    }
  }

  /** The stream ends up either open or closed. */
  dial(device: DeviceId): SecretStream {
    return this.dht.connect(Buffer.from(device, 'hex'), { keyPair: this.keyPair })
  }

  async close(): Promise<void> {
    this.closed = true
    this.watchPace.reset()
    this.searchPace.reset()
    // Withdrawing announcements spares others a time-out, but is not worth waiting for a DHT that is down.
    await atMost(this.isInDht() ? WITHDRAWAL_MS : 0, this.swarm.destroy())
    await this.dht.destroy({ force: true })
  }

  private async listen(): Promise<void> {
    // Only then is it known whether this device is behind a firewall, which decides how it is announced.
    await this.dht.fullyBootstrapped()
    await this.owner.predecessorsGone
    if (!this.closed && this.isInDht()) await this.swarm.listen()
  }

  private joinOnly(topics: readonly Hash[]): void {
    for (const [topic, discovery] of this.topics) {
      if (topics.includes(topic)) continue
      this.topics.delete(topic)
      void discovery.destroy()
    }
    for (const topic of topics) {
      if (this.topics.has(topic)) continue
      this.topics.set(topic, this.swarm.join(Buffer.from(topic, 'hex'), { server: true, client: false }))
    }
  }

  private isInDht(): boolean {
    return this.dht.toArray({ limit: 1 }).length > 0
  }

  /** Left alone, hyperdht takes up to five minutes to announce a device after an outage. */
  private async watch(): Promise<void> {
    await this.listening
    let checkedMs = performance.now()
    while (!this.closed) {
      if (!this.isInDht()) {
        await this.rejoin()
      } else if (this.bootstrap !== 'public' && performance.now() - checkedMs > PRIVATE_RECORD_CHECK_MS) {
        if (!(await this.isFindable())) await this.announceAgain()
        checkedMs = performance.now()
      } else {
        await this.watchPace.wait()
      }
    }
  }

  private async isFindable(): Promise<boolean> {
    for await (const { peer } of this.dht.findPeer(this.keyPair.publicKey)) {
      if (peer.publicKey.equals(this.keyPair.publicKey)) return true
    }
    return false
  }

  private async rejoin(): Promise<void> {
    this.log.info('The DHT does not answer; trying on')
    this.searchPace.reset()
    while (!this.closed && !this.isInDht()) {
      await Promise.allSettled([this.dht.findNode(this.keyPair.publicKey).finished()])
      if (!this.closed && !this.isInDht()) await this.searchPace.wait()
    }
    // hyperdht tests for a firewall only on starting. If the DHT was down then, it punches holes for every
    // link, which can take long. So a new swarm is better than this one, where no link depends on it.
    if (!this.closed && !this.owner.replace()) await this.announceAgain()
  }

  private async announceAgain(): Promise<void> {
    if (this.closed) return
    this.log.info('Announcing this device in the DHT again')
    // Suspending and resuming is hyperdht's only way to announce the key at once. Open links are not affected.
    await this.swarm.listen()
    await this.swarm.server.suspend()
    await this.swarm.server.resume()
    await Promise.allSettled([...this.topics.values()].map((discovery) => discovery.refresh()))
    this.owner.revived()
  }

  private report(message: string, error: unknown): void {
    if (!this.closed) this.log.warn(message, error)
  }
}
