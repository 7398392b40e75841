import { dispose } from '../base/disposal.js'
import { FileError, ProtocolError } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import type { Arrival, Wanted } from '../content/content-store.js'
import type { Store } from '../log/stores.js'
import type { DeviceId, Hash } from '../model/ids.js'
import type { Replica } from '../tree/replica.js'
import { unpackChunks } from './compression.js'
import type { Lane, Outcome, Task } from './lane.js'
import type { Limiter } from './limiter.js'
import { MAX_WANTED, type Chunks } from './messages.js'
import { PeerUnavailable, type Peer } from './peer.js'
import type { Peers } from './peers.js'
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
  private readonly lanes = new WeakMap<Peer, Lane>()
  private readonly tasks = new Map<string, Task>()
  private readonly takeover = new Takeover({
    in: (store) => this.peers.in(store).map((peer) => this.laneOf(peer)),
    copy: (task, lane) => this.add(lane, task.store, task, true),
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
      const lane = this.bestLane(store, sources, absent)
      if (!lane) throw new NoSource()
      const tasks = absent.map(
        (chunk) => this.tasks.get(keyOf(store, chunk.hash)) ?? this.add(lane, store, chunk),
      )
      if (urgent) for (const busy of new Set(tasks.map((task) => task.lane))) this.hurry(busy, tasks)
      this.takeover.relieve(lane)
      for (const [index, { device, result }] of (
        await Promise.all(tasks.map(({ done }) => done))
      ).entries()) {
        if (result instanceof Error) throw result
        if (result !== 'arrived') sources.devices.delete(device)
        else if (device !== tasks[index]?.lane.peer.device) sources.devices.add(device)
        if (result === 'lost') sources.lost.add(device)
      }
    }
  }

  private bestLane(store: Store, sources: Sources, wanted: readonly Wanted[]): Lane | undefined {
    const bytes = wanted.reduce((sum, { size }) => sum + size, 0)
    const cost = (lane: Lane): number =>
      lane.watch.stalled ? Infinity : (lane.load + bytes) / lane.bytesPerMs
    let best: Lane | undefined
    for (const device of sources.devices) {
      const peer = this.peers.get(device)
      if (!peer || !this.peers.storeFor(peer, store.id)) {
        sources.devices.delete(device)
        sources.lost.add(device)
        continue
      }
      const lane = this.laneOf(peer)
      if (!best || cost(lane) < cost(best)) best = lane
    }
    return best
  }

  private laneOf(peer: Peer): Lane {
    const known = this.lanes.get(peer)
    if (known) return known
    const lane: Lane = {
      peer,
      watch: new StallWatch(this.replica.env.clock, () => this.takeover.relieve(lane)),
      unfinished: new Set(),
      waiting: [],
      load: 0,
      sentBytes: 0,
      bytesPerMs: FIRST_BYTES_PER_MS,
      requestBytes: FIRST_REQUEST_BYTES,
      roundTripMs: Infinity,
      lastReply: 0,
    }
    this.lanes.set(peer, lane)
    return lane
  }

  private add(lane: Lane, store: Store, { hash, size }: Wanted, isCopy = false): Task {
    const key = keyOf(store, hash)
    let resolve: (outcome: Outcome) => void
    const done = new Promise<Outcome>((settle) => (resolve = settle))
    const finish = (result: Outcome['result'], device = lane.peer.device): void => {
      if (!lane.unfinished.delete(task)) return
      if (!isCopy) this.tasks.delete(key)
      if (!task.sent) lane.waiting = lane.waiting.filter((other) => other !== task)
      lane.load -= size
      resolve({ device, result })
    }
    const task = { hash, size, store, lane, done, finish, isCopy, sent: false }
    if (!isCopy) this.tasks.set(key, task)
    lane.unfinished.add(task)
    lane.load += size
    if (lane.waiting.push(task) === 1) void Promise.resolve().then(() => this.dispatch(lane))
    return task
  }

  private hurry(lane: Lane, tasks: readonly Task[]): void {
    const first = new Set(tasks.filter((task) => task.lane === lane && !task.sent))
    if (first.size === 0) return
    const queue = [...first]
    const limit = lane.sentBytes + URGENT_BYTES
    while (queue.length > 0 && lane.sentBytes < limit)
      void this.request(lane, takeBatch(queue, lane.requestBytes))
    lane.waiting = [...queue, ...lane.waiting.filter((task) => !first.has(task))]
  }

  private dispatch(lane: Lane): void {
    const bytesPerMs = Math.min(lane.bytesPerMs, this.limiter.rate() / 1000 || Infinity)
    const enough = Math.max(NEAR_WINDOW_BYTES, bytesPerMs * lane.roundTripMs * WINDOW_ROUND_TRIPS)
    const window = Math.min(MAX_WINDOW_BYTES, enough, bytesPerMs * WINDOW_MS)
    while (lane.waiting.length > 0 && lane.sentBytes < window) {
      void this.request(lane, takeBatch(lane.waiting, Math.min(lane.requestBytes, window)))
    }
  }

  private async request(lane: Lane, batch: Task[]): Promise<void> {
    const { clock } = this.replica.env
    const { store } = batch[0] as Task
    const bytes = batch.reduce((sum, { size }) => sum + size, 0)
    const started = clock.elapsed()
    for (const task of batch) task.sent = true
    if (lane.sentBytes === 0) lane.roundTripMs = Infinity
    lane.sentBytes += bytes
    this.peers.traffic.contentRequests += batch.length
    try {
      const turn = this.limiter.take(bytes)
      if (turn) await turn
      const reply = await lane.watch.over(
        lane.peer.request('want', { store: store.id, hashes: batch.map(({ hash }) => hash) }),
        Math.max(STALL_MS, Math.ceil((STALL_FACTOR * bytes) / lane.bytesPerMs)),
      )
      lane.roundTripMs = Math.min(lane.roundTripMs, clock.elapsed() - started)
      const chunks = unpackChunks(reply)
      const received = totalLength(chunks)
      const keeping = this.keep(batch, chunks)
      if (keeping) await keeping
      this.peers.traffic.contentBytesReceived += received
      this.limiter.refund(bytes - (reply.deflated?.length ?? received))
      if (received >= MEASURABLE_BYTES) {
        const ms = Math.max(0.1, clock.elapsed() - Math.max(started, lane.lastReply))
        lane.bytesPerMs = 1 / (0.7 / lane.bytesPerMs + (0.3 * ms) / received)
        lane.requestBytes = Math.min(REQUEST_BYTES, lane.bytesPerMs * WINDOW_MS)
      }
      lane.lastReply = clock.elapsed()
      batch.forEach((task, index) => task.finish(chunks[index] ? 'arrived' : 'nack'))
      chunks.forEach(dispose)
    } catch (error) {
      const lied = error instanceof ProtocolError
      if (lied) lane.peer.drop(error)
      for (const task of batch)
        task.finish(lied ? 'nack' : error instanceof PeerUnavailable ? 'lost' : (error as Error))
    }
    lane.sentBytes -= bytes
    this.dispatch(lane)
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
function takeBatch(queue: Task[], maxBytes: number): Task[] {
  let count = 0
  for (let bytes = 0; count < Math.min(queue.length, MAX_WANTED) && bytes < maxBytes; count++) {
    const task = queue[count] as Task
    if (task.store.number !== queue[0]?.store.number) break
    bytes += task.size
  }
  return queue.splice(0, count)
}
