import { FileError } from '../../base/errors.js'
import type { Wanted } from '../../content/content-store.js'
import type { Store } from '../../log/stores.js'
import type { DeviceId, Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'
import { MAX_ASKED } from '../messages.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import type { Limiter } from './limiter.js'
import { PeerQueue, type Task } from './peer-queue.js'

/** The devices believed to have some content. One that fails is taken out. */
export class Sources {
  readonly devices: Set<DeviceId>
  /** Those that went away, as opposed to saying no. */
  readonly lost = new Set<DeviceId>()

  constructor(devices?: readonly DeviceId[]) {
    this.devices = new Set(devices)
  }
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
    const known = this.queues.get(peer)
    if (known) return known
    const queue = new PeerQueue(peer, this.replica, this.peers.traffic, this.limiter, (it) =>
      this.relieve(it),
    )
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
  private relieve(stalled: PeerQueue): void {
    if (!stalled.watch.stalled) return
    const tasks = [...stalled.unfinished].filter((task) => this.needsHelp(task))
    for (const store of new Map(tasks.map(({ store }) => [store.number, store])).values()) {
      const ofStore = tasks.filter((task) => task.store.number === store.number).slice(0, MAX_ASKED)
      for (const helper of this.peers.in(store).map((peer) => this.queueOf(peer)))
        if (!helper.watch.stalled && !this.asking.has(helper))
          void this.takeOver(helper, stalled, store, ofStore)
    }
  }

  private async takeOver(helper: PeerQueue, stalled: PeerQueue, store: Store, tasks: Task[]): Promise<void> {
    this.asking.add(helper)
    const { answers } = await helper.peer
      .request('has', { store: store.id, hashes: tasks.map(({ hash }) => hash) })
      .catch(() => ({ answers: [] }))
    this.asking.delete(helper)
    const taken = tasks.filter((task, index) => answers[index] && this.needsHelp(task))
    for (const task of taken) {
      task.helper = helper
      void helper.add(task.store, task).done.then(({ result, device }) => {
        if (result === 'arrived') task.finish(result, device)
        else if (task.helper === helper) task.helper = undefined
      })
    }
    if (taken.length > 0) this.relieve(stalled)
  }

  /** Only a chunk's first task is taken over, and only while it is unfinished and has no helper that is working. */
  private needsHelp(task: Task): boolean {
    return this.tasks.get(keyOf(task.store, task.hash)) === task && (task.helper?.watch.stalled ?? true)
  }
}

function keyOf(store: Store, hash: Hash): string {
  return `${store.number}:${hash}`
}
