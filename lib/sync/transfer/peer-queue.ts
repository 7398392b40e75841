import { must } from '../../base/assert.js'
import { dispose } from '../../base/disposal.js'
import { ProtocolError } from '../../base/errors.js'
import { totalLength } from '../../base/lengths.js'
import type { Arrival, Wanted } from '../../content/content-store.js'
import type { Store } from '../../log/stores.js'
import type { DeviceId } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'
import { MAX_WANTED, type Chunks } from '../messages.js'
import { PeerUnavailable, type Peer, type Traffic } from '../peer.js'
import { unpackChunks } from './compression.js'
import type { Limiter } from './limiter.js'
import { StallWatch } from './stall-watch.js'

interface Outcome {
  readonly device: DeviceId
  /** 'nack': the peer lacks the chunk, or lied. 'lost': it could not answer. An error is this device's own. */
  readonly result: 'arrived' | 'nack' | 'lost' | Error
}

/** One chunk to get from one peer. */
export interface Task extends Wanted {
  readonly store: Store
  readonly queue: PeerQueue
  readonly done: Promise<Outcome>
  /** Only the first call counts. `device` is the queue's peer, unless another has brought the chunk. */
  finish(result: Outcome['result'], device?: DeviceId): void
  sent: boolean
  /** The queue that was last asked to take the chunk over, because this one had stalled. */
  helper?: PeerQueue
}

const REQUEST_BYTES = 1024 * 1024
/** Requests are small until a reply has shown how fast the line is, since a reply that is cut short is wasted. */
const FIRST_REQUEST_BYTES = 128 * 1024
const MAX_WINDOW_BYTES = 8 * 1024 * 1024
/** This much, or a few round trips' worth if that is more, keeps a peer busy. More would only lie in its memory. */
const NEAR_WINDOW_BYTES = 4 * 1024 * 1024
const WINDOW_ROUND_TRIPS = 3
/** So much of an urgent fetch, as much as one read, does not wait for room in the window. */
const URGENT_BYTES = 1024 * 1024
/** No more is asked of a peer than it delivers in this time, so other messages never wait long behind content. */
const WINDOW_MS = 400
const FIRST_BYTES_PER_MS = 2000
/** A smaller reply says more about latency than about speed. */
const MEASURABLE_BYTES = 64 * 1024
/** A request is overdue after this long, or after so many times what it should take, if that is longer. */
const STALL_MS = 2000
const STALL_FACTOR = 4

/**
 * The chunks that are wanted from one peer. It asks for them in batches, and keeps a window of bytes on their way
 * that follows the peer's measured speed.
 */
export class PeerQueue {
  readonly unfinished = new Set<Task>()
  readonly watch: StallWatch
  private waiting: Task[] = []
  /** Bytes that are waiting or on their way. */
  private load = 0
  private sentBytes = 0
  private bytesPerMs = FIRST_BYTES_PER_MS
  /** The most to ask for in one request. */
  private requestBytes = FIRST_REQUEST_BYTES
  /** The least time that a request has taken since the queue was last idle. */
  private roundTripMs = Infinity
  private lastReply = 0

  constructor(
    readonly peer: Peer,
    private readonly replica: Uses,
    private readonly traffic: Traffic,
    private readonly limiter: Limiter,
    onStall: (queue: PeerQueue) => void,
  ) {
    this.watch = new StallWatch(replica.env.clock, () => onStall(this))
  }

  /** How long the peer would take to deliver so many more bytes. */
  msFor(bytes: number): number {
    return this.watch.stalled ? Infinity : (this.load + bytes) / this.bytesPerMs
  }

  /** `onFinish` is called in the same tick as `finish`, which is earlier than `done` can be awaited. */
  add(store: Store, { hash, size }: Wanted, onFinish?: () => void): Task {
    let resolve: (outcome: Outcome) => void
    const done = new Promise<Outcome>((settle) => (resolve = settle))
    const finish = (result: Outcome['result'], device = this.peer.device): void => {
      if (!this.unfinished.delete(task)) return
      onFinish?.()
      if (!task.sent) this.waiting = this.waiting.filter((other) => other !== task)
      this.load -= size
      resolve({ device, result })
    }
    const task: Task = { hash, size, store, queue: this, done, finish, sent: false }
    this.unfinished.add(task)
    this.load += size
    if (this.waiting.push(task) === 1) void Promise.resolve().then(() => this.dispatch())
    return task
  }

  /** Sends the requests for these tasks first, and the first of them without waiting for room in the window. */
  hurry(tasks: readonly Task[]): void {
    const first = new Set(tasks.filter((task) => task.queue === this && !task.sent))
    if (first.size === 0) return
    const rest = [...first]
    const limit = this.sentBytes + URGENT_BYTES
    while (rest.length > 0 && this.sentBytes < limit) void this.request(takeBatch(rest, this.requestBytes))
    this.waiting = [...rest, ...this.waiting.filter((task) => !first.has(task))]
  }

  private dispatch(): void {
    const bytesPerMs = Math.min(this.bytesPerMs, this.limiter.rate() / 1000 || Infinity)
    const enough = Math.max(NEAR_WINDOW_BYTES, bytesPerMs * this.roundTripMs * WINDOW_ROUND_TRIPS)
    const window = Math.min(MAX_WINDOW_BYTES, enough, bytesPerMs * WINDOW_MS)
    while (this.waiting.length > 0 && this.sentBytes < window) {
      void this.request(takeBatch(this.waiting, Math.min(this.requestBytes, window)))
    }
  }

  private async request(batch: Task[]): Promise<void> {
    const { clock } = this.replica.env
    const { store } = must(batch[0], 'a batch has a task')
    const bytes = batch.reduce((sum, { size }) => sum + size, 0)
    const started = clock.elapsed()
    for (const task of batch) task.sent = true
    if (this.sentBytes === 0) this.roundTripMs = Infinity
    this.sentBytes += bytes
    this.traffic.contentRequests += batch.length
    try {
      const turn = this.limiter.take(bytes)
      if (turn) await turn
      const reply = await this.watch.over(
        this.peer.request('want', { store: store.id, hashes: batch.map(({ hash }) => hash) }),
        Math.max(STALL_MS, Math.ceil((STALL_FACTOR * bytes) / this.bytesPerMs)),
      )
      this.roundTripMs = Math.min(this.roundTripMs, clock.elapsed() - started)
      const chunks = unpackChunks(reply)
      const received = totalLength(chunks)
      const keeping = this.keep(store, batch, chunks)
      if (keeping) await keeping
      this.traffic.contentBytesReceived += received
      this.limiter.refund(bytes - (reply.deflated?.length ?? received))
      if (received >= MEASURABLE_BYTES) {
        const ms = Math.max(0.1, clock.elapsed() - Math.max(started, this.lastReply))
        this.bytesPerMs = 1 / (0.7 / this.bytesPerMs + (0.3 * ms) / received)
        this.requestBytes = Math.min(REQUEST_BYTES, this.bytesPerMs * WINDOW_MS)
      }
      this.lastReply = clock.elapsed()
      batch.forEach((task, index) => task.finish(chunks[index] ? 'arrived' : 'nack'))
      chunks.forEach(dispose)
    } catch (error) {
      const lied = error instanceof ProtocolError
      if (lied) this.peer.drop(error)
      for (const task of batch)
        task.finish(lied ? 'nack' : error instanceof PeerUnavailable ? 'lost' : (error as Error))
    }
    this.sentBytes -= bytes
    this.dispatch()
  }

  /** Verifies and stores the chunks that came. */
  private keep(store: Store, batch: readonly Task[], chunks: Chunks): Promise<void> | undefined {
    const arrivals = batch.flatMap(({ hash }, index): Arrival[] => {
      const data = chunks[index]
      return data ? [[hash, data]] : []
    })
    this.traffic.nacks += batch.length - arrivals.length
    return this.replica.contents.receive(arrivals, store.number)
  }
}

/** Takes one request's worth, all of one store, from the front. */
function takeBatch(rest: Task[], maxBytes: number): Task[] {
  let [count, bytes] = [0, 0]
  for (const { store, size } of rest) {
    if (count === MAX_WANTED || bytes >= maxBytes || store.number !== rest[0]?.store.number) break
    count++
    bytes += size
  }
  return rest.splice(0, count)
}
