import { LRUCache } from 'lru-cache'
import { FileError, ProtocolError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import type { Content } from '../model/content.js'
import type { ChunkStore } from './chunk-store.js'
import { decodeIndex, wantedFor } from './chunk-tree.js'
import type { Fetch } from './content-store.js'
import type { Piece } from './pieces.js'
import type { Steps } from './steps.js'

const INDEX_CACHE_BYTES = 4 * 1024 * 1024
const CHILD_BYTES = 150

/** A range of a content, and the buffer to fill with it. Without one, its chunks only have to be here. */
export interface ReadRange {
  readonly offset: number
  readonly end: number
  readonly target?: Buffer
}

interface Task {
  readonly node: Content
  /** Where the node begins in the file. */
  readonly start: number
  readonly range: ReadRange
}

function missing({ hash }: Content): FileError {
  return new FileError('EIO', `Chunk ${hash} is missing or damaged`)
}

function checkLength(node: Content, length: number): void {
  if (length !== node.size) throw new FileError('EIO', `Chunk ${node.hash} is not as long as its file says`)
}

/** Reads content by way of its tree, fetching what is not here. */
export class Reader {
  private readonly indexes = new LRUCache<string, readonly Content[]>({ maxSize: INDEX_CACHE_BYTES })

  constructor(
    private readonly chunks: ChunkStore,
    private readonly retention: Retention,
  ) {}

  /** Fills ranges that lie within the content. All chunks that are known to be missing are fetched together. */
  *fill(content: Content, ranges: readonly ReadRange[], fetch: Fetch): Steps<void> {
    let blocked: Task[] = []
    for (const range of ranges) this.visit({ node: content, start: 0, range }, blocked)
    if (blocked.length === 0) return
    // Only the awaited chunks are held, so that a cache can shrink while a large file streams through it.
    const release = this.retention.hold(() => blocked.map(({ node }) => ({ ...node, depth: 0 })))
    try {
      while (blocked.length > 0) {
        const tasks = blocked
        yield fetch([...new Map(tasks.map(({ node }) => [node.hash, wantedFor(node)])).values()])
        blocked = []
        for (const task of tasks) {
          this.visit(task, blocked)
          if (blocked.at(-1) === task) throw missing(task.node)
        }
      }
    } finally {
      release()
    }
  }

  /** False, with the range partly filled, if a chunk is not here. */
  fillNow(content: Content, range: ReadRange): boolean {
    const blocked: Task[] = []
    this.visit({ node: content, start: 0, range }, blocked)
    return blocked.length === 0
  }

  *children(node: Content, fetch: Fetch): Steps<readonly Content[]> {
    return yield* this.obtain(node, fetch, () => this.childrenHere(node))
  }

  /** A data chunk as the disk has it now, and where. */
  *leaf(node: Content, fetch: Fetch): Steps<{ data: Buffer; pieces: readonly Piece[] }> {
    const data = yield* this.obtain(node, fetch, () => this.chunks.read(node.hash))
    checkLength(node, data.length)
    return { data, pieces: this.chunks.recordOf(node.hash)?.pieces ?? [] }
  }

  private *obtain<Value>(node: Content, fetch: Fetch, attempt: () => Value | undefined): Steps<Value> {
    let value = attempt()
    if (value === undefined) {
      yield fetch([wantedFor(node)])
      value = attempt()
    }
    if (value === undefined) throw missing(node)
    return value
  }

  private visit(task: Task, blocked: Task[]): void {
    const { node, range } = task
    let { start } = task
    if (node.depth === 0) {
      if (!this.dataHere(task)) blocked.push(task)
      return
    }
    const children = this.childrenHere(node)
    if (!children) blocked.push(task)
    for (const child of children ?? []) {
      if (start >= range.end) break
      if (start + child.size > range.offset) this.visit({ node: child, start, range }, blocked)
      start += child.size
    }
  }

  private dataHere({ node, start, range }: Task): boolean {
    if (!range.target) return this.chunks.has(node.hash)
    const size = this.chunks.sizeOf(node.hash)
    if (size === undefined) return false
    checkLength(node, size)
    return this.chunks.copy(node.hash, size, range.target, start - range.offset)
  }

  private childrenHere(node: Content): readonly Content[] | undefined {
    const key = `${node.hash} ${node.depth} ${node.size}`
    const cached = this.indexes.get(key)
    if (cached && this.chunks.has(node.hash)) return cached
    const bytes = this.chunks.read(node.hash)
    if (!bytes) return undefined
    try {
      const children = decodeIndex(node, bytes)
      this.indexes.set(key, children, { size: children.length * CHILD_BYTES })
      return children
    } catch (error) {
      throw error instanceof ProtocolError ? new FileError('EIO', error.message) : error
    }
  }
}

/** Keeps garbage collection away from content that a read or a seal needs, and that perhaps no file names. */
export class Retention {
  /** A garbage collection that is running keeps each content that it hears of here. */
  readonly needed = new Signal<[Content]>()
  private readonly holds = new Set<() => readonly Content[]>()

  /** Keeps what `contents` gives, now and at the start of each collection, until the result is called. */
  hold(contents: () => readonly Content[]): () => void {
    this.holds.add(contents)
    for (const content of contents()) this.needed.emit(content)
    return () => void this.holds.delete(contents)
  }

  held(): Content[] {
    return [...this.holds].flatMap((contents) => contents())
  }
}
