import { constants } from 'node:fs'
import os from 'node:os'
import { LRUCache } from 'lru-cache'
import { ACCESS_BITS, type FileSystem, type HandleId, type NodeId } from '../../../files/file-system.js'
import type { Invalidator } from '../kernel/invalidator.js'

const MIB = 1024 * 1024
/** The kernel keeps the beginning of every file, up to this fraction of the machine's memory. */
const KEPT_FRACTION = 1 / 32
/** Pages are dropped this far behind the reader, since read-ahead comes out of order and before it is used. */
const SLACK_BYTES = 4 * MIB
const STEP_BYTES = 8 * MIB
const MAX_STREAMS = 256

interface Stream {
  reached: number
  dropped: number
}

interface Write {
  readonly offset: number
  readonly data: Buffer
}

interface Writer {
  readonly handle: HandleId
  /** Whether the file has been opened again since, so that the kernel may have pages of it. */
  reopened: boolean
  /** Writes that have been applied, and whose replies wait for the kernel's pages to be dropped. */
  readonly unsettled: Set<Write>
}

/**
 * A handle that only writes, to a file that starts empty and that nobody else has open, bypasses the kernel's
 * cache. That spares a copy of every byte and a request for each file. Once the file is opened again, such a write
 * is answered only after the pages beneath it have been dropped.
 */
export class DirectWrites {
  private readonly writers = new Map<NodeId, Writer>()
  private readonly handleCounts = new Map<NodeId, number>()

  constructor(
    private readonly fs: Pick<FileSystem, 'write'>,
    private readonly invalidator: Pick<Invalidator, 'pagesNow'>,
  ) {}

  /** Returns whether the handle is to bypass the cache. */
  opened(node: NodeId, handle: HandleId, flags: number, empty: boolean): boolean {
    const others = this.handleCounts.get(node) ?? 0
    this.handleCounts.set(node, others + 1)
    const writer = this.writers.get(node)
    if (writer) writer.reopened = true
    const direct = others === 0 && empty && (flags & ACCESS_BITS) === constants.O_WRONLY
    if (direct) this.writers.set(node, { handle, reopened: false, unsettled: new Set() })
    return direct
  }

  released(node: NodeId, handle: HandleId): void {
    const others = (this.handleCounts.get(node) ?? 1) - 1
    if (others > 0) this.handleCounts.set(node, others)
    else this.handleCounts.delete(node)
    if (this.isDirect(node, handle)) this.writers.delete(node)
  }

  isDirect(node: NodeId, handle: HandleId): boolean {
    return this.writers.get(node)?.handle === handle
  }

  /** Applies a write from any handle, direct or not. Returns what its reply must wait for, if anything. */
  write(node: NodeId, handle: HandleId, offset: number, data: Buffer): Promise<void> | undefined {
    this.fs.write(handle, offset, data)
    const writer = this.writers.get(node)
    if (!writer?.reopened) return
    if (writer.handle !== handle) {
      // Before the kernel drops a changed mapped page it writes the page back whole, which undoes the direct writes
      // beneath it. So those are applied again.
      for (const write of writer.unsettled) this.fs.write(writer.handle, write.offset, write.data)
      return
    }
    const write = { offset, data: Buffer.from(data) }
    writer.unsettled.add(write)
    return this.invalidator.pagesNow(node, offset, data.length).finally(() => writer.unsettled.delete(write))
  }
}

/**
 * The kernel caches a file's bytes twice: as this mount's pages and as the segments'. On the first pass through a
 * large file the mount's pages are given back, so that a copy does not push everything else out of memory.
 * Whatever is read a second time stays cached.
 */
export class PageReleaser {
  private readonly streams = new LRUCache<NodeId, Stream>({ max: MAX_STREAMS })

  constructor(
    private readonly invalidator: Pick<Invalidator, 'pages'>,
    private readonly keptBytes = Math.ceil((os.totalmem() * KEPT_FRACTION) / MIB) * MIB,
  ) {}

  wrote(node: NodeId, offset: number, length: number): void {
    if (offset === 0) this.streams.delete(node)
    this.passed(node, offset, length)
  }

  passed(node: NodeId, offset: number, length: number): void {
    if (offset < this.keptBytes) return
    const stream = this.streams.get(node) ?? { reached: this.keptBytes, dropped: this.keptBytes }
    if (offset > stream.reached + SLACK_BYTES) return
    stream.reached = Math.max(stream.reached, offset + length)
    this.streams.set(node, stream)
    if (stream.reached - stream.dropped < STEP_BYTES + SLACK_BYTES) return
    this.invalidator.pages(node, stream.dropped, STEP_BYTES)
    stream.dropped += STEP_BYTES
  }
}
