import { dispose } from '../../base/disposal.js'
import { FileError, ProtocolError } from '../../base/errors.js'
import { totalLength } from '../../base/lengths.js'
import type { Arrival, Wanted } from '../../content/content-store.js'
import type { Store } from '../../log/stores.js'
import type { DeviceId, Hash } from '../../model/ids.js'
import type { Replica } from '../../tree/replica.js'
import { unpackChunks } from './compression.js'
import type { PeerQueue, Outcome, Task } from './peer-queue.js'
import type { Limiter } from './limiter.js'
import { MAX_WANTED, type Chunks } from '../messages.js'
import { PeerUnavailable, type Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import { StallWatch } from './stall-watch.js'
import { Takeover } from './takeover.js'

/** The devices believed to have some content. One that fails is taken out. */
export class Sources {
  readonly devices = new Set<DeviceId>()
  /** Those that went away, as opposed to saying no. */
  readonly lost = new Set<DeviceId>()
}

export class NoSource extends FileError {
  constructor() {
    super('EIO', 'no connected device has this content')
  }
}

const REQUEST_BYTES = 1024 * 1024
/** Until a reply has shown how fast the line is. A reply is kept only if all of it arrives. */
const FIRST_REQUEST_BYTES = 128 * 1024
const MAX_WINDOW_BYTES = 8 * 1024 * 1024
/** A near peer is kept busy by this, or by a few round trips' worth. More would only lie in its memory. */
const NEAR_WINDOW_BYTES = 4 * 1024 * 1024
const WINDOW_ROUND_TRIPS = 3
/** So much of an urgent fetch, as much as one read, does not wait for room in the window. */
const URGENT_BYTES = 1024 * 1024
/** No more is asked of a peer than it delivers in this time, so other messages never wait long behind content. */
const WINDOW_MS = 400
const FIRST_BYTES_PER_MS = 2000
const MEASURABLE_BYTES = 64 * 1024
/** A request is overdue after this long, or after so many times what it should take, if that is longer. */
const STALL_MS = 2000
const STALL_FACTOR = 4

/** Moves chunks from peers: each once, verified, from whichever source should deliver it soonest. */
export class Transfers {
  private readonly queues = new WeakMap<Peer, PeerQueue>()
  private readonly tasks = new Map<string, Task>()
  private readonly takeover = new Takeover({
    in: (store) => this.peers.in(store).map((peer) => this.queueOf(peer)),
    copy: (task, queue) => this.add(queue, task.store, task, true),
  })

  constructor(
    private readonly replica: Replica,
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
      const tasks = absent.map(
        (chunk) => this.tasks.get(keyOf(store, chunk.hash)) ?? this.add(queue, store, chunk),
      )
      if (urgent) for (const busy of new Set(tasks.map((task) => task.queue))) this.hurry(busy, tasks)
      this.takeover.relieve(queue)
      for (const [index, { device, result }] of (
        await Promise.all(tasks.map(({ done }) => done))
      ).entries()) {
        if (result instanceof Error) throw result
        if (result !== 'arrived') sources.devices.delete(device)
        else if (device !== tasks[index]?.queue.peer.device) sources.devices.add(device)
        if (result === 'lost') sources.lost.add(device)
      }
    }
  }

  private bestQueue(store: Store, sources: Sources, wanted: readonly Wanted[]): PeerQueue | undefined {
    const bytes = wanted.reduce((sum, { size }) => sum + size, 0)
    const cost = (queue: PeerQueue): number =>
      queue.watch.stalled ? Infinity : (queue.load + bytes) / queue.bytesPerMs
    let best: PeerQueue | undefined
    for (const device of sources.devices) {
      const peer = this.peers.get(device)
      if (!peer || !this.peers.storeFor(peer, store.id)) {
        sources.devices.delete(device)
        sources.lost.add(device)
        continue
      }
      const queue = this.queueOf(peer)
      if (!best || cost(queue) < cost(best)) best = queue
    }
    return best
  }

  private queueOf(peer: Peer): PeerQueue {
    const known = this.queues.get(peer)
    if (known) return known
    const queue: PeerQueue = {
      peer,
      watch: new StallWatch(this.replica.env.clock, () => this.takeover.relieve(queue)),
      unfinished: new Set(),
      waiting: [],
      load: 0,
      sentBytes: 0,
      bytesPerMs: FIRST_BYTES_PER_MS,
      requestBytes: FIRST_REQUEST_BYTES,
      roundTripMs: Infinity,
      lastReply: 0,
    }
    this.queues.set(peer, queue)
    return queue
  }

  private add(queue: PeerQueue, store: Store, { hash, size }: Wanted, isCopy = false): Task {
    const key = keyOf(store, hash)
    let resolve: (outcome: Outcome) => void
    const done = new Promise<Outcome>((settle) => (resolve = settle))
    const finish = (result: Outcome['result'], device = queue.peer.device): void => {
      if (!queue.unfinished.delete(task)) return
      if (!isCopy) this.tasks.delete(key)
      if (!task.sent) queue.waiting = queue.waiting.filter((other) => other !== task)
      queue.load -= size
      resolve({ device, result })
    }
    const task = { hash, size, store, queue, done, finish, isCopy, sent: false }
    if (!isCopy) this.tasks.set(key, task)
    queue.unfinished.add(task)
    queue.load += size
    if (queue.waiting.push(task) === 1) void Promise.resolve().then(() => this.dispatch(queue))
    return task
  }

  private hurry(queue: PeerQueue, tasks: readonly Task[]): void {
    const first = new Set(tasks.filter((task) => task.queue === queue && !task.sent))
    if (first.size === 0) return
    const rest = [...first]
    const limit = queue.sentBytes + URGENT_BYTES
    while (rest.length > 0 && queue.sentBytes < limit)
      void this.request(queue, takeBatch(rest, queue.requestBytes))
    queue.waiting = [...rest, ...queue.waiting.filter((task) => !first.has(task))]
  }

  private dispatch(queue: PeerQueue): void {
    const bytesPerMs = Math.min(queue.bytesPerMs, this.limiter.rate() / 1000 || Infinity)
    const enough = Math.max(NEAR_WINDOW_BYTES, bytesPerMs * queue.roundTripMs * WINDOW_ROUND_TRIPS)
    const window = Math.min(MAX_WINDOW_BYTES, enough, bytesPerMs * WINDOW_MS)
    while (queue.waiting.length > 0 && queue.sentBytes < window) {
      void this.request(queue, takeBatch(queue.waiting, Math.min(queue.requestBytes, window)))
    }
  }

  private async request(queue: PeerQueue, batch: Task[]): Promise<void> {
    const { clock } = this.replica.env
    const { store } = batch[0] as Task
    const bytes = batch.reduce((sum, { size }) => sum + size, 0)
    const started = clock.elapsed()
    for (const task of batch) task.sent = true
    if (queue.sentBytes === 0) queue.roundTripMs = Infinity
    queue.sentBytes += bytes
    this.peers.traffic.contentRequests += batch.length
    try {
      const turn = this.limiter.take(bytes)
      if (turn) await turn
      const reply = await queue.watch.over(
        queue.peer.request('want', { store: store.id, hashes: batch.map(({ hash }) => hash) }),
        Math.max(STALL_MS, Math.ceil((STALL_FACTOR * bytes) / queue.bytesPerMs)),
      )
      queue.roundTripMs = Math.min(queue.roundTripMs, clock.elapsed() - started)
      const chunks = unpackChunks(reply)
      const received = totalLength(chunks)
      const keeping = this.keep(batch, chunks)
      if (keeping) await keeping
      this.peers.traffic.contentBytesReceived += received
      this.limiter.refund(bytes - (reply.deflated?.length ?? received))
      if (received >= MEASURABLE_BYTES) {
        const ms = Math.max(0.1, clock.elapsed() - Math.max(started, queue.lastReply))
        queue.bytesPerMs = 1 / (0.7 / queue.bytesPerMs + (0.3 * ms) / received)
        queue.requestBytes = Math.min(REQUEST_BYTES, queue.bytesPerMs * WINDOW_MS)
      }
      queue.lastReply = clock.elapsed()
      batch.forEach((task, index) => task.finish(chunks[index] ? 'arrived' : 'nack'))
      chunks.forEach(dispose)
    } catch (error) {
      const lied = error instanceof ProtocolError
      if (lied) queue.peer.drop(error)
      for (const task of batch)
        task.finish(lied ? 'nack' : error instanceof PeerUnavailable ? 'lost' : (error as Error))
    }
    queue.sentBytes -= bytes
    this.dispatch(queue)
  }

  private keep(batch: readonly Task[], chunks: Chunks): Promise<void> | undefined {
    const arrivals = batch.flatMap(({ hash }, index): Arrival[] => {
      const data = chunks[index]
      return data ? [[hash, data]] : []
    })
    this.peers.traffic.nacks += batch.length - arrivals.length
    return this.replica.contents.receive(arrivals, (batch[0] as Task).store.number)
  }
}

function keyOf(store: Store, hash: Hash): string {
  return `${store.number}:${hash}`
}

/** Takes one request's worth, all of one store, from the front. */
function takeBatch(rest: Task[], maxBytes: number): Task[] {
  let count = 0
  for (let bytes = 0; count < Math.min(rest.length, MAX_WANTED) && bytes < maxBytes; count++) {
    const task = rest[count] as Task
    if (task.store.number !== rest[0]?.store.number) break
    bytes += task.size
  }
  return rest.splice(0, count)
}
