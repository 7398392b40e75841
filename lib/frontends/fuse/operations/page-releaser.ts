import os from 'node:os'
import { LRUCache } from 'lru-cache'
import type { NodeId } from '../../../files/file-system.js'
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
