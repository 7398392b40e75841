import { must } from '../../base/assert.js'
import { dispose } from '../../base/disposal.js'
import type { Cancel } from '../../base/environment.js'
import { FileError, ProtocolError } from '../../base/errors.js'
import { totalLength } from '../../base/lengths.js'
import type { Arrival, Wanted } from '../../content/content-store.js'
import type { Store } from '../../log/stores.js'
import type { DeviceId, Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'
import { MAX_ASKED, MAX_WANTED } from '../messages.js'
import { PeerUnavailable, type Peer, type Traffic } from '../peer.js'
import type { Peers } from '../peers.js'
import { unpackChunks } from './compression.js'
import type { Limiter } from './limiter.js'

interface Outcome {
  readonly device: DeviceId
  /** 'nack': the peer lacks the chunk, or lied. 'lost': it could not answer. An error is this device's own. */
  readonly result: 'arrived' | 'nack' | 'lost' | Error
}

/** One chunk to get from one peer. */
interface Task extends Wanted {
  readonly store: Store
  readonly queue: PeerQueue
  readonly done: Promise<Outcome>
  /** Only the first call counts. `device` is the queue's peer, unless another has brought the chunk. */
  finish(result: Outcome['result'], device?: DeviceId): void
  sent: boolean
  /** The queue that was last asked to take the chunk over, because this one had stalled. */
  substitute?: PeerQueue
}

const REQUEST_BYTES = 1024 * 1024
/** Requests are small until a reply has shown how fast the line is, since a reply that is cut short is wasted. */
const FIRST_REQUEST_BYTES = 128 * 1024
const MAX_WINDOW_BYTES = 8 * 1024 * 1024
/**
 * The window is at most this many bytes, or a few round trips' worth if that is more. That keeps a peer busy, and
 * further replies would only wait in its memory.
 */
const NEAR_WINDOW_BYTES = 4 * 1024 * 1024
const WINDOW_ROUND_TRIPS = 3
/** This many bytes of an urgent fetch, enough for one read, are requested even if the window is full. */
const URGENT_BYTES = 1024 * 1024
/** No more is asked of a peer than it delivers in this time, so other messages never wait long behind content. */
const WINDOW_MS = 400
const FIRST_BYTES_PER_MS = 2000
/** A smaller reply says more about latency than about speed. */
const MEASURABLE_BYTES = 64 * 1024
/** A request is overdue after this long, or after so many times what it should take, if that is longer. */
const STALL_MS = 2000
const STALL_FACTOR = 4

/** The devices believed to have some content. One that fails is taken out. */
export class Sources {
  /** The devices that were taken out because they could not answer, and not because they lack the content. */
  readonly lost = new Set<DeviceId>()

  constructor(readonly devices = new Set<DeviceId>()) {}
}

export class NoSource extends FileError {
  constructor() {
    super('EIO', 'no connected device has this content')
  }
}

/**
 * Gets chunks from peers. Each is asked for once, from the source that should deliver it soonest. If that peer stalls,
 * others that have the chunk are asked too. The first request stands, since the stalled peer may be the only source,
 * and whichever copy comes first ends the task.
 */
export class Transfers {
  private readonly queues = new WeakMap<Peer, PeerQueue>()
  /** The first task for each chunk, by store and hash. */
  private readonly tasks = new Map<string, Task>()
  /** The queues whose peers have been asked which of a stalled peer's chunks they have, and have not answered. */
  private readonly asking = new WeakSet<PeerQueue>()

  constructor(
    private readonly replica: Uses,
    private readonly peers: Peers,
    private readonly limiter: Limiter,
  ) {}

  isFetching(store: Store, hash: Hash): boolean {
    return this.tasks.has(keyOf(store, hash))
  }

  /** Rejects with NoSource once every source has failed. Urgent chunks do not wait their turn. */
  async fetch(store: Store, wanted: readonly Wanted[], sources: Sources, urgent = false): Promise<void> {
    const { chunks } = this.replica.contents
    for (;;) {
      const absent = wanted.filter(({ hash }) => !chunks.isIn(hash, store.number))
      if (absent.length === 0) return
      const queue = this.bestQueue(store, sources, absent)
      if (!queue) throw new NoSource()
      const tasks = absent.map((chunk) => this.taskFor(store, chunk, queue))
      if (urgent) for (const busy of new Set(tasks.map((task) => task.queue))) busy.hurry(tasks)
      this.relieve(queue)
      const outcomes = await Promise.all(tasks.map(({ done }) => done))
      for (const [index, { device, result }] of outcomes.entries()) {
        if (result instanceof Error) throw result
        if (result !== 'arrived') sources.devices.delete(device)
        else if (device !== tasks[index]?.queue.peer.device) sources.devices.add(device)
        if (result === 'lost') sources.lost.add(device)
      }
    }
  }

  private bestQueue(store: Store, sources: Sources, wanted: readonly Wanted[]): PeerQueue | undefined {
    const bytes = wanted.reduce((sum, { size }) => sum + size, 0)
    let best: PeerQueue | undefined
    for (const device of sources.devices) {
      const peer = this.peers.get(device)
      if (!peer || !this.peers.storeFor(peer, store.id)) {
        sources.devices.delete(device)
        sources.lost.add(device)
        continue
      }
      const queue = this.queueOf(peer)
      if (!best || queue.msFor(bytes) < best.msFor(bytes)) best = queue
    }
    return best
  }

  private queueOf(peer: Peer): PeerQueue {
    const { replica, peers, limiter } = this
    const queue =
      this.queues.get(peer) ?? new PeerQueue(peer, replica, peers.traffic, limiter, (it) => this.relieve(it))
    this.queues.set(peer, queue)
    return queue
  }

  /** The task that is fetching the chunk already, or else a new one in `queue`. */
  private taskFor(store: Store, chunk: Wanted, queue: PeerQueue): Task {
    const key = keyOf(store, chunk.hash)
    const task = this.tasks.get(key) ?? queue.add(store, chunk, () => this.tasks.delete(key))
    this.tasks.set(key, task)
    return task
  }

  /** If a queue has stalled, asks the other peers to take its tasks over. */
  private relieve(queue: PeerQueue): void {
    if (!queue.stalled) return
    const tasks = [...queue.unfinished].filter((task) => this.needsHelp(task))
    for (const store of new Map(tasks.map(({ store }) => [store.number, store])).values()) {
      const ofStore = tasks.filter((task) => task.store.number === store.number).slice(0, MAX_ASKED)
      for (const substitute of this.peers.in(store).map((peer) => this.queueOf(peer)))
        if (!substitute.stalled && !this.asking.has(substitute))
          void this.takeOver(substitute, queue, store, ofStore)
    }
  }

  private async takeOver(
    substitute: PeerQueue,
    stalled: PeerQueue,
    store: Store,
    tasks: Task[],
  ): Promise<void> {
    this.asking.add(substitute)
    const { answers } = await substitute.peer
      .request('has', { store: store.id, hashes: tasks.map(({ hash }) => hash) })
      .catch(() => ({ answers: [] }))
    this.asking.delete(substitute)
    const taken = tasks.filter((task, index) => answers[index] && this.needsHelp(task))
    for (const task of taken) {
      task.substitute = substitute
      void substitute.add(task.store, task).done.then(({ result, device }) => {
        if (result === 'arrived') task.finish(result, device)
        else if (task.substitute === substitute) task.substitute = undefined
      })
    }
    if (taken.length > 0) this.relieve(stalled)
  }

  /**
   * Whether another peer should be asked for the chunk of a stalled task. The task must be unfinished, and must be the
   * original one for its chunk, not one that `takeOver` added. If a peer has taken it over already, that peer must have
   * stalled too.
   */
  private needsHelp(task: Task): boolean {
    return this.tasks.get(keyOf(task.store, task.hash)) === task && (task.substitute?.stalled ?? true)
  }
}

function keyOf(store: Store, hash: Hash): string {
  return `${store.number}:${hash}`
}

/**
 * The chunks that are wanted from one peer. It asks for them in batches, and keeps a window of bytes on their way
 * that follows the peer's measured speed.
 */
class PeerQueue {
  readonly unfinished = new Set<Task>()
  /** Whether the oldest request is overdue. The peer counts as stalled even if it answers later requests. */
  stalled = false
  /** The unanswered requests, oldest first. */
  private readonly requests = new Set<{ readonly allowedMs: number }>()
  private cancelStall: Cancel | undefined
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
    /** Called again and again for as long as a stall lasts. */
    private readonly onStall: (queue: PeerQueue) => void,
  ) {}

  /** How long the peer would take to deliver so many more bytes. */
  msFor(bytes: number): number {
    return this.stalled ? Infinity : (this.load + bytes) / this.bytesPerMs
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
      const reply = await this.watch(
        this.peer.request('want', { store: store.id, hashes: batch.map(({ hash }) => hash) }),
        Math.max(STALL_MS, Math.ceil((STALL_FACTOR * bytes) / this.bytesPerMs)),
      )
      this.roundTripMs = Math.min(this.roundTripMs, clock.elapsed() - started)
      const chunks = unpackChunks(reply)
      const received = totalLength(chunks)
      const arrivals = batch.flatMap(({ hash }, index): Arrival[] => {
        const data = chunks[index]
        return data ? [[hash, data]] : []
      })
      this.traffic.nacks += batch.length - arrivals.length
      const verifying = this.replica.contents.receive(arrivals, store.number)
      if (verifying) await verifying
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

  /** Watches one request. `allowedMs` counts from when every earlier request has ended. */
  private async watch<Reply>(reply: Promise<Reply>, allowedMs: number): Promise<Reply> {
    const request = { allowedMs }
    if (this.requests.add(request).size === 1) this.timeOldest()
    try {
      return await reply
    } finally {
      const [oldest] = this.requests
      this.requests.delete(request)
      if (request === oldest) {
        this.stalled = false
        this.timeOldest()
      }
    }
  }

  private timeOldest(): void {
    const [oldest] = this.requests
    this.cancelStall?.()
    this.cancelStall =
      oldest &&
      this.replica.env.clock.after(oldest.allowedMs, () => {
        this.stalled = true
        this.timeOldest()
        this.onStall(this)
      })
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
