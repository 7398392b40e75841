import type { SecretStream } from 'hyperdht'
import type { DeviceId, Hash } from '../model/ids.js'
import type { LinkTable } from './link-table.js'
import type { Swarm } from './swarm.js'
import { atMost, Backoff } from './timing.js'

const DIAL_LIMIT_MS = 30_000
/** A dial to a device that is off fails only after seconds, and `tried` does not wait that out each time. */
const FIRST_TRY_MS = 3000
const LATER_TRY_MS = 300
const MAX_DIALS_PER_LOOKUP = 8

/** A loop that runs for as long as its peer or topic is wanted. */
interface Pursuit {
  readonly backoff: Backoff
  readonly firstTry: Promise<unknown>
}

/** Keeps dialling the peers and the announcers of the topics that are wanted. */
export class Dialler {
  private readonly peers = new Map<DeviceId, Pursuit>()
  private readonly topics = new Map<Hash, Pursuit>()
  private readonly dials = new Map<
    DeviceId,
    { stream: SecretStream; ended: Promise<void>; tried: Promise<unknown> }
  >()
  private stopped = false

  constructor(
    private readonly self: DeviceId,
    private readonly swarm: Swarm,
    private readonly links: LinkTable,
  ) {}

  want(peers: readonly DeviceId[], topics: readonly Hash[]): void {
    // A peer that comes back dials this device itself, so the wait for one may grow long.
    this.pursue(this.peers, peers, 60_000, (peer) => this.dial(peer))
    this.pursue(this.topics, topics, 5000, (topic) => this.lookUp(topic))
  }

  async tried(): Promise<void> {
    await Promise.all([...this.peers.values(), ...this.topics.values()].map(({ firstTry }) => firstTry))
    await Promise.all([...this.dials.values()].map(({ tried }) => tried))
  }

  /** One peer, or by default every peer and topic. */
  retryNow(peer?: DeviceId): void {
    if (peer) return this.peers.get(peer)?.backoff.reset()
    for (const { backoff } of [...this.peers.values(), ...this.topics.values()]) backoff.reset()
  }

  /** Call it for each new link, whoever dialled. */
  linked(device: DeviceId): void {
    // Safe while the stream is not open: the other end takes no link before this one's greeting.
    const stream = this.dials.get(device)?.stream
    if (stream && !stream.connected) stream.destroy()
  }

  stop(): void {
    this.stopped = true
    this.want([], [])
    for (const { stream } of this.dials.values()) if (!stream.connected) stream.destroy()
  }

  private pursue<Key>(
    pursuits: Map<Key, Pursuit>,
    wanted: readonly Key[],
    longestWaitMs: number,
    attempt: (key: Key) => Promise<void>,
  ): void {
    for (const [key, { backoff }] of pursuits) {
      if (wanted.includes(key)) continue
      pursuits.delete(key)
      backoff.reset()
    }
    for (const key of wanted) {
      if (pursuits.has(key)) continue
      const backoff = new Backoff(100, longestWaitMs)
      const isWanted = (): boolean => pursuits.get(key)?.backoff === backoff
      // Listening comes first, so that of two devices that start together the later finds the earlier.
      const firstTry = this.swarm.listening.then(() => (isWanted() ? attempt(key) : undefined))
      pursuits.set(key, { backoff, firstTry: atMost(FIRST_TRY_MS, firstTry) })
      void firstTry.then(async () => {
        while (isWanted()) {
          await backoff.wait()
          if (isWanted()) await attempt(key)
        }
      })
    }
  }

  private async lookUp(topic: Hash): Promise<void> {
    const dials = new Map<DeviceId, Promise<void>>()
    for await (const device of this.swarm.announcers(topic)) {
      if (!this.topics.has(topic) || dials.size === MAX_DIALS_PER_LOOKUP) break
      if (!dials.has(device)) dials.set(device, this.dial(device))
    }
    await Promise.all(dials.values())
  }

  /** Resolves once there is a link or the attempt has failed. */
  private async dial(device: DeviceId): Promise<void> {
    if (this.stopped || device === this.self || this.links.get(device)) return
    if (!this.dials.has(device)) {
      const stream = this.swarm.dial(device)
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
}
