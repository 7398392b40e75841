import os from 'node:os'
import type { NodeId } from '../../files/file-system.js'
import type { Invalidator } from './invalidator.js'

const MIB = 1024 * 1024
/** The kernel keeps the beginning of every file, up to this share of the machine's memory. */
const KEPT_SHARE = 1 / 32
/** The kernel's read-ahead sends reads out of order, and holds pages that their reader has yet to take. */
const SLACK_BYTES = 4 * MIB
const STEP_BYTES = 8 * MIB
const MAX_STREAMS = 256

interface Stream {
  reached: number
  dropped: number
}

/**
 * The kernel caches a file's bytes twice: as this mount's pages and as the segments'. On the first pass through a
 * large file the mount's pages are given back, so that a copy does not flush everything else from memory.
 * Whatever is read a second time stays cached.
 */
export class Streams {
  /** Oldest first. */
  private readonly streams = new Map<NodeId, Stream>()

  constructor(
    private readonly invalidator: Pick<Invalidator, 'pages'>,
    private readonly keptBytes = Math.ceil((os.totalmem() * KEPT_SHARE) / MIB) * MIB,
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
    if (this.streams.size > MAX_STREAMS) this.streams.delete(this.streams.keys().next().value as NodeId)
    if (stream.reached - stream.dropped < STEP_BYTES + SLACK_BYTES) return
    this.invalidator.pages(node, stream.dropped, STEP_BYTES)
    stream.dropped += STEP_BYTES
  }
}
