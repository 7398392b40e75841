import type { Log } from '../../../base/environment.js'
import { locationKey, type Change, type Location, type NodeId } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'
import type { Channel } from './channel.js'
import { writeU64, zeroed } from './replies.js'

/** The kernel never caches this name, so invalidating it does nothing but wait for the folder's lock. */
const BARRIER_NAME = '.' as Name
const Code = { invalidateInode: 2, invalidateEntry: 3, delete: 6 }

class Batch {
  readonly entries = new Map<string, { at: Location; deleted: NodeId | undefined }>()
  readonly nodes = new Set<NodeId>()
  readonly pages: Buffer[] = []
  finish: () => void = () => undefined
  readonly done = new Promise<void>((resolve) => (this.finish = resolve))

  /** Names go first. Invalidating one waits for the lookups in its folder, whose replies may carry stale attributes. */
  encode(): Buffer {
    const entries = Array.from(this.entries.values(), ({ at, deleted }) => entryNotification(at, deleted))
    return Buffer.concat(entries.concat(Array.from(this.nodes, attributesNotification), this.pages))
  }
}

/**
 * Drops what the kernel has cached of remote changes. One batch is written while the next gathers, holding
 * each name and node once however often it changes. Nothing is ever discarded.
 */
export class Invalidator {
  private gathering?: Batch
  private writing?: Batch
  private readonly urgent = new Set<Promise<void>>()
  private stopped = false

  constructor(
    private readonly channel: Pick<Channel, 'notify'>,
    private readonly log: Log,
    /** Called before the first write after a pause. */
    private readonly onActive: () => void,
  ) {}

  get idle(): boolean {
    return !this.gathering && !this.writing && this.urgent.size === 0
  }

  apply(change: Change): void {
    switch (change.type) {
      case 'added':
        this.entry(change.at)
        break
      case 'removed':
      case 'replaced':
        // The kernel would treat a deleted folder as dead for good, and a concurrent edit can bring it back.
        this.entry(change.at, change.type === 'removed' && change.folder ? undefined : change.node)
        if (change.node !== undefined) this.attributes(change.node)
        break
      case 'moved':
        if (change.from !== undefined) this.entry(change.from)
        if (change.to !== undefined) this.entry(change.to)
        break
      case 'attributes':
        if (change.at !== undefined) this.entry({ parent: change.at.parent, name: BARRIER_NAME })
        if (change.node !== undefined) this.attributes(change.node)
    }
  }

  attributes(node: NodeId): void {
    this.batch()?.nodes.add(node)
  }

  pages(node: NodeId, offset: number, length: number): void {
    this.batch()?.pages.push(pagesNotification(node, offset, length))
  }

  /**
   * Drops pages at once, for a program that holds the file's lock while it waits for our reply. Waiting behind a
   * batch could deadlock: the batch may need a folder's lock, whose holder needs the file's.
   */
  async pagesNow(node: NodeId, offset: number, length: number): Promise<void> {
    if (this.stopped) return
    this.onActive()
    const dropping = this.notify(pagesNotification(node, offset, length))
    this.urgent.add(dropping)
    await dropping
    this.urgent.delete(dropping)
  }

  /** A rename moves the kernel's cached entry. If the old name was about to be invalidated, the new one must be too. */
  followRename(from: Location, to: Location): void {
    if (this.idle) return
    const key = locationKey(from)
    if (this.gathering?.entries.has(key) === true || this.writing?.entries.has(key) === true) this.entry(to)
  }

  /** Resolves when everything asked for so far is done. */
  async settled(): Promise<void> {
    await (this.gathering ?? this.writing)?.done
  }

  /** Requests must still be served until this resolves, since a notification may be waiting for a caller's lock. */
  async stop(): Promise<void> {
    this.stopped = true
    await Promise.all([this.settled(), ...this.urgent])
  }

  entry(at: Location, deleted?: NodeId): void {
    const batch = this.batch()
    if (batch === undefined) return
    const key = locationKey(at)
    // The first node to lose the name is the one that the kernel has cached.
    batch.entries.set(key, { at, deleted: batch.entries.get(key)?.deleted ?? deleted })
    batch.nodes.add(at.parent)
  }

  private notify(messages: Buffer): Promise<void> {
    return this.channel.notify(messages).catch((error: unknown) => {
      this.log.warn("Cannot invalidate the kernel's caches", error)
    })
  }

  private batch(): Batch | undefined {
    if (this.stopped) return undefined
    if (!this.gathering && !this.writing) queueMicrotask(() => void this.write())
    return (this.gathering ??= new Batch())
  }

  private async write(): Promise<void> {
    this.onActive()
    while (this.gathering !== undefined) {
      const batch = (this.writing = this.gathering)
      this.gathering = undefined
      await this.notify(batch.encode())
      this.writing = undefined
      batch.finish()
    }
  }
}

/** Drops a node's cached attributes and keeps its pages. */
function attributesNotification(node: NodeId): Buffer {
  const message = notification(Code.invalidateInode, 40, node)
  message.writeBigInt64LE(-1n, 24)
  return message
}

/** Drops a node's cached attributes and a range of its pages. Mapped pages that have changed are written first. */
function pagesNotification(node: NodeId, offset: number, length: number): Buffer {
  const message = notification(Code.invalidateInode, 40, node)
  writeU64(message, offset, 24)
  writeU64(message, length, 32)
  return message
}

/** Drops a cached name. If it led to the node `deleted`, watchers of that node are told that it is gone. */
function entryNotification({ parent, name }: Location, deleted?: NodeId): Buffer {
  const nameAt = deleted === undefined ? 32 : 40
  const code = deleted === undefined ? Code.invalidateEntry : Code.delete
  const message = notification(code, nameAt + name.length + 1, parent)
  if (deleted !== undefined) writeU64(message, deleted, 24)
  message.writeUInt32LE(name.length, nameAt - 8)
  message.write(name, nameAt, 'latin1')
  return message
}

function notification(code: number, length: number, node: NodeId): Buffer {
  const message = zeroed(length)
  message.writeUInt32LE(length, 0)
  message.writeInt32LE(code, 4)
  writeU64(message, node, 16)
  return message
}
