import type { SecretStream } from 'hyperdht'
import type { DeviceId, Hash } from '../model/ids.js'
import type { LinkTable } from './link-table.js'
import type { Swarm } from './swarm.js'
import { atMost, Retry } from './timing.js'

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

/** Keeps dialling, through the DHT, each wanted peer and whoever announces a wanted topic. */
export class DhtDialler {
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

  /** Ends the wait before the next attempt, for one peer or by default for every peer and topic. */
  retryNow(peer?: DeviceId): void {
    if (peer) return this.peers.get(peer)?.retry.reset()
    for (const { retry } of [...this.peers.values(), ...this.topics.values()]) retry.reset()
  }

  /** Gives up a dial that a new link has made needless. */
  linked(device: DeviceId): void {
    // The other end makes no link of a stream until it is greeted, so one that is not open yet can safely go.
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
    for (const [key, { retry }] of pursuits) {
      if (wanted.includes(key)) continue
      pursuits.delete(key)
      retry.stop()
    }
    for (const key of wanted) {
      if (pursuits.has(key)) continue
      const retry: Retry = new Retry(100, longestWaitMs, async () => {
        // Listening comes first, so that of two devices that start together the later finds the earlier.
        await this.swarm.listening
        if (pursuits.get(key)?.retry === retry) await attempt(key)
      })
      pursuits.set(key, { retry, firstTry: atMost(FIRST_TRY_MS, retry.firstAttempt) })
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
