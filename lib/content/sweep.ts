import type { Random } from '../base/environment.js'
import { ProtocolError } from '../base/errors.js'
import type { Pace } from '../base/pace.js'
import type { Content } from '../model/content.js'
import type { Hash } from '../model/ids.js'
import { decodeIndex } from './chunk-tree.js'
import type { Parts } from './parts.js'

const MAX_VISITED = 50_000
const BITS_PER_CHUNK = 32
const MIN_BITS_LOG2 = 16
const MAX_BITS_LOG2 = 28
const PROBES = 6

/** One run of mark and sweep: it marks the chunks in use, and drops the records of the rest. */
export class Sweep {
  private readonly marks: MarkFilter
  private readonly pace: Pace
  /** Index chunks whose children are still to be marked. */
  private readonly unread: Content[] = []
  /** Exact, unlike `marks`: a false positive here would leave a live subtree unmarked. */
  private readonly visited = new Set<string>()
  /** An index that was here and is damaged. Any unmarked chunk might lie beneath it, and be the last copy. */
  private lostIndex: Hash | undefined

  constructor(private readonly parts: Parts) {
    this.marks = new MarkFilter(parts.totals.get('chunks'), parts.env.random)
    this.pace = parts.newPacer()
  }

  async run(draftBases: readonly Content[], roots: () => Iterable<Content | undefined>): Promise<void> {
    const { chunks, retention, env } = this.parts
    const listeners = [
      chunks.used.on((hash) => this.marks.add(hash)),
      retention.needed.on((node) => this.mark(node)),
    ]
    try {
      for (const content of [...draftBases, ...retention.held()]) this.mark(content)
      for (const root of roots()) {
        if (root) this.mark(root)
        const pause = this.pace()
        if (pause) await pause
        if (this.unread.length > 0) await this.catchUp()
      }
      await this.dropUnmarked()
      if (this.lostIndex) {
        env.log.warn(`No chunk is dropped while index chunk ${this.lostIndex} is damaged and in use`)
      }
    } finally {
      for (const stop of listeners) stop()
    }
  }

  private mark(node: Content): void {
    // Content that was never fetched would only crowd the filter.
    if (!this.parts.chunks.recordOf(node.hash)) return
    this.marks.add(node.hash)
    if (node.depth > 0) this.unread.push(node)
  }

  private async catchUp(): Promise<void> {
    do {
      const node = this.unread.pop()
      const children = node ? this.childrenOf(node) : []
      for (const child of children) this.mark(child)
      await this.pace(children.length * 2048)
    } while (this.unread.length > 0)
  }

  private childrenOf(node: Content): Content[] {
    const key = `${node.hash} ${node.depth} ${node.size}`
    if (this.visited.has(key)) return []
    if (this.visited.size >= MAX_VISITED) this.visited.clear()
    this.visited.add(key)
    const bytes = this.parts.chunks.read(node.hash)
    if (!bytes) this.lostIndex = node.hash
    try {
      return bytes ? decodeIndex(node, bytes) : []
    } catch (error) {
      // Nothing can be read through a malformed index, so it keeps nothing alive.
      if (error instanceof ProtocolError) return []
      throw error
    }
  }

  private async dropUnmarked(): Promise<void> {
    const { chunks } = this.parts
    for (const [hash] of chunks.records()) {
      // Content protected during a pause is marked in full before anything more is dropped.
      while (this.unread.length > 0) await this.catchUp()
      if (this.lostIndex) return
      const dead = !this.marks.has(hash)
      if (dead) chunks.save(hash, undefined)
      await this.pace(dead ? 8192 : 0)
    }
  }
}

/**
 * A Bloom filter of the chunks to keep. It may keep a dead chunk, about once in 40,000; the salt makes that
 * a different chunk in each run.
 */
class MarkFilter {
  private readonly bits: Uint8Array
  private readonly shift: number
  private readonly salt: Buffer

  constructor(chunks: number, random: Random) {
    const wanted = Math.ceil(Math.log2((chunks + 1) * BITS_PER_CHUNK))
    const log2 = Math.min(MAX_BITS_LOG2, Math.max(MIN_BITS_LOG2, wanted))
    this.bits = new Uint8Array(2 ** log2 / 8)
    this.shift = 32 - log2
    this.salt = random(4 * PROBES)
  }

  add(hash: Hash): void {
    for (let probe = 0; probe < PROBES; probe++) {
      const bit = this.bitOf(hash, probe)
      this.bits[bit >>> 3] = (this.bits[bit >>> 3] ?? 0) | (1 << (bit & 7))
    }
  }

  has(hash: Hash): boolean {
    for (let probe = 0; probe < PROBES; probe++) {
      const bit = this.bitOf(hash, probe)
      if (((this.bits[bit >>> 3] ?? 0) & (1 << (bit & 7))) === 0) return false
    }
    return true
  }

  private bitOf(hash: Hash, probe: number): number {
    const word = parseInt(hash.slice(8 * probe, 8 * probe + 8), 16)
    return Math.imul(word, this.salt.readInt32LE(4 * probe) | 1) >>> this.shift
  }
}
