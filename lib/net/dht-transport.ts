import DHT, { type KeyPair, type SecretStream } from 'hyperdht'
import Hyperswarm, { type Discovery } from 'hyperswarm'
import type { Log } from '../base/environment.js'
import type { DeviceId, Hash } from '../model/ids.js'
import type { LinkTable } from './link-table.js'
import type { Interests } from './network.js'
import { isLoopbackOnly, LOOPBACK, type Bootstrap } from './settings.js'
import { atMost, Backoff, Retry, runOnly } from './timing.js'

const WATCH_INTERVAL_MS = 1000
/** A private DHT that restarts forgets every record and gives no sign of it, so a device looks itself up this often. */
const PRIVATE_RECORD_CHECK_MS = 3000
const WITHDRAWAL_MS = 1000
const DIAL_LIMIT_MS = 30_000
/** A dial to a device that is off takes seconds to fail. `tried` waits this long for a first dial, and for a later one. */
const FIRST_TRY_MS = 3000
const LATER_TRY_MS = 300
const MAX_DIALS_PER_LOOKUP = 8

/** The attempts to reach one peer or topic, which go on for as long as it is wanted. */
interface Pursuit {
  readonly retry: Retry
  readonly firstTry: Promise<unknown>
}

interface Dial {
  readonly stream: SecretStream
  readonly ended: Promise<void>
  readonly tried: Promise<unknown>
}

interface DhtOwner {
  called(stream: SecretStream): void
  /** Asks to be replaced by a new swarm. False if links depend on this one. */
  replace(): boolean
  /** Resolves once earlier swarms have closed. Closing withdraws this device's record, whichever swarm wrote it. */
  readonly predecessorsGone: Promise<unknown>
}

/**
 * This device's presence in the DHT. hyperswarm listens and announces. Wanted peers, and whoever announces a wanted
 * topic, are dialled from here, because hyperswarm's own retries soon fall to one in ten minutes, and its firewall
 * bans for good.
 */
export class DhtTransport {
  /** Resolves once this device can be dialled, or the DHT has been found to be down. */
  private readonly listening: Promise<void>
  private readonly dht: DHT
  private readonly swarm: Hyperswarm
  private readonly topics = new Map<Hash, Discovery>()
  private readonly peers = new Map<DeviceId, Pursuit>()
  private readonly lookups = new Map<Hash, Pursuit>()
  private readonly dials = new Map<DeviceId, Dial>()
  private readonly watchPace = new Backoff(WATCH_INTERVAL_MS, WATCH_INTERVAL_MS)
  private readonly searchPace: Backoff
  private dialling = true
  private closed = false

  constructor(
    private readonly keyPair: KeyPair,
    private readonly bootstrap: Exclude<Bootstrap, 'none'>,
    private readonly links: LinkTable,
    private readonly owner: DhtOwner,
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
    this.retryNow()
  }

  want({ peers, announce, lookup }: Interests): void {
    // Joining a topic starts listening, which must not happen before `listen` allows it.
    void this.listening.then(() => this.closed || this.joinOnly(announce))
    // A peer that comes back dials this device itself, so the wait for one may grow long.
    this.pursue(this.peers, peers, 60_000, (peer) => this.dial(peer))
    this.pursue(this.lookups, lookup, 5000, (topic) => this.lookUp(topic))
  }

  async tried(): Promise<void> {
    const flushed = (): Promise<unknown>[] =>
      [...this.topics.values()].map((discovery) => discovery.flushed())
    const announced = this.listening.then(() => Promise.allSettled(flushed()))
    await Promise.all([...this.peers.values(), ...this.lookups.values()].map(({ firstTry }) => firstTry))
    await Promise.all([announced, ...[...this.dials.values()].map(({ tried }) => tried)])
  }

  /** Ends the wait before the next attempt, for one peer or by default for every peer and topic. */
  retryNow(peer?: DeviceId): void {
    if (peer) return this.peers.get(peer)?.retry.reset()
    for (const { retry } of [...this.peers.values(), ...this.lookups.values()]) retry.reset()
  }

  /** Gives up a dial that a new link has made needless. */
  linked(device: DeviceId): void {
    // The other end makes no link of a stream until it is greeted, so one that is not open yet can safely go.
    const stream = this.dials.get(device)?.stream
    if (stream && !stream.connected) stream.destroy()
  }

  /** Comes before `close`, which has to wait until the links' streams have gone. */
  stopDialling(): void {
    this.dialling = false
    for (const pursuits of [this.peers, this.lookups]) {
      for (const { retry } of pursuits.values()) retry.stop()
      pursuits.clear()
    }
    for (const { stream } of this.dials.values()) if (!stream.connected) stream.destroy()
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
    const join = (topic: Hash): Discovery =>
      this.swarm.join(Buffer.from(topic, 'hex'), { server: true, client: false })
    runOnly(this.topics, topics, join, (discovery) => discovery.destroy())
  }

  private pursue<Key>(
    pursuits: Map<Key, Pursuit>,
    wanted: readonly Key[],
    longestWaitMs: number,
    attempt: (key: Key) => Promise<void>,
  ): void {
    const start = (key: Key): Pursuit => {
      const retry: Retry = new Retry(100, longestWaitMs, async () => {
        // Listening comes first, so that of two devices that start together the later finds the earlier.
        await this.listening
        if (pursuits.get(key)?.retry === retry) await attempt(key)
      })
      return { retry, firstTry: atMost(FIRST_TRY_MS, retry.firstAttempt) }
    }
    runOnly(pursuits, wanted, start, ({ retry }) => retry.stop())
  }

  private async lookUp(topic: Hash): Promise<void> {
    const dials = new Map<DeviceId, Promise<void>>()
    try {
      lookup: for await (const { peers } of this.dht.lookup(Buffer.from(topic, 'hex'))) {
        for (const device of peers.map(({ publicKey }) => publicKey.toString('hex') as DeviceId)) {
          if (!this.lookups.has(topic) || dials.size === MAX_DIALS_PER_LOOKUP) break lookup
          if (!dials.has(device)) dials.set(device, this.dial(device))
        }
      }
    } catch (error) {
      this.report('A lookup failed', error)
    }
    await Promise.all(dials.values())
  }

  /** Resolves once there is a link or the attempt has failed. */
  private async dial(device: DeviceId): Promise<void> {
    if (!this.dialling || device === this.keyPair.publicKey.toString('hex') || this.links.get(device)) return
    if (!this.dials.has(device)) {
      const stream = this.dht.connect(Buffer.from(device, 'hex'), { keyPair: this.keyPair })
      const timer = setTimeout(() => stream.destroy(), DIAL_LIMIT_MS)
      const ended = new Promise<void>((resolve) => {
        stream.on('error', () => resolve())
        stream.once('close', resolve)
        stream.once('open', () => resolve(this.links.add(stream)))
      }).finally(() => {
        clearTimeout(timer)
        this.dials.delete(device)
      })
      this.dials.set(device, { stream, ended, tried: atMost(LATER_TRY_MS, ended) })
    }
    await this.dials.get(device)?.ended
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
    this.retryNow()
  }

  private report(message: string, error: unknown): void {
    if (!this.closed) this.log.warn(message, error)
  }
}
