import { constants } from 'node:fs'
import { assert } from '../base/assert.js'
import { FileError } from '../base/errors.js'
import type { Fetch } from '../content/content-store.js'
import type { Draft } from '../content/draft.js'
import { bodyKey } from '../model/branches.js'
import { MAX_FILE_BYTES, type Content } from '../model/content.js'
import type { Collector } from '../sync/collector/collector.js'
import { usableFor } from '../sync/transfer/download.js'
import type { Uses } from '../tree/replica.js'
import { isHeld, type Row } from '../tree/rows.js'
import type { Edits } from './edits.js'
import { ACCESS_BITS, type Eventually, type HandleId } from './file-system.js'
import type { FileNode, Node, Nodes } from './nodes.js'
import { OPEN_INTERVAL_MS, type Publisher } from './publisher.js'

interface OpenFile {
  readonly node: FileNode
  readonly writes: boolean
  /** Whether opening it emptied the file. */
  readonly truncates: boolean
  /** Where the present run of sequential reads began and has reached, and how far it has been fetched ahead. */
  run?: { start: number; end: number; ahead: number }
}

/** The cache that holds what is fetched for reading. */
export interface ReadCache {
  /** How far readers may get ahead of the cache's trimming. */
  readonly slackBytes: number
  /** If the cache is overfull, returns a promise that readers must await before they fetch more. */
  backpressure(): Promise<void> | undefined
}

const MAX_READ_AHEAD_BYTES = 8 * 1024 * 1024
/** The kernel's own read-ahead sends reads out of order by up to this much. */
const SEQUENTIAL_BYTES = 2 * 1024 * 1024

/**
 * Reading and writing through handles. A draft begins only on a base whose bytes are all here. Otherwise its version
 * would depend on chunks that other devices may drop, and a write that was acknowledged could be readable nowhere.
 */
export class OpenFiles {
  private readonly handles = new Map<HandleId, OpenFile>()
  private readonly fetchingBases = new Map<FileNode, Promise<void>>()
  private nextHandle = 1

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'history' | 'localContent'>,
    private readonly nodes: Nodes,
    private readonly edits: Edits,
    private readonly publisher: Publisher,
    private readonly collector: Pick<Collector, 'fetcher' | 'fetchContent'>,
    private readonly cache: ReadCache,
  ) {}

  open(node: Node, flags: number): HandleId {
    if (!node.base) throw new FileError('EISDIR')
    if (node.retired === 'abandoned') throw new FileError('ESTALE')
    const truncates = (flags & constants.O_TRUNC) !== 0
    const writes = (flags & ACCESS_BITS) !== constants.O_RDONLY || truncates
    if (writes) this.checkWritable(node)
    this.replica.contents.protect(node.base.body.content)
    const handle = this.nextHandle++
    this.handles.set(handle, { node, writes, truncates })
    node.handles++
    if (writes) node.writers++
    try {
      if (truncates) this.truncate(node, 0)
    } catch (error) {
      this.release(handle)
      throw error
    }
    return handle
  }

  /** Opens a file that was just made, and has its draft already. */
  openNew(node: Node): HandleId {
    assert(node.edit, 'a new file has a draft')
    this.publisher.publishIn(node, OPEN_INTERVAL_MS)
    return this.open(node, constants.O_RDWR)
  }

  release(handle: HandleId): void {
    const open = this.get(handle)
    const { node, writes } = open
    this.handles.delete(handle)
    node.handles--
    if (writes) node.writers--
    this.publisher.closed(node, open)
    this.nodes.forgetIfUnused(node)
  }

  read(handle: HandleId, offset: number, length: number, scratch?: Buffer): Eventually<Buffer> {
    const open = this.get(handle)
    const { node } = open
    const source = this.collector.fetcher(
      this.replica.objects.byInode(node.viewOf ?? node.inode) ?? node.origin,
    )
    const fetch: Fetch = (wanted) => this.cache.backpressure()?.then(() => source(wanted)) ?? source(wanted)
    if (node.edit) return node.edit.draft.read(offset, length, fetch)
    const { content } = node.base.body
    const bytes = this.replica.contents.read(content, offset, length, fetch, scratch)
    if (open.run || bytes instanceof Promise) this.readAhead(open, content, offset, offset + length, fetch)
    return bytes
  }

  /** Fetches the node's base if need be, and begins its draft. The draft then keeps the base from being collected. */
  fetchBase(node: Node): Promise<void> | undefined {
    if (node.edit) return undefined
    this.checkWritable(node)
    const needed = node.base && this.missingBase(node)
    if (!needed) return undefined
    const fetching =
      this.fetchingBases.get(node) ??
      this.fetchAndBegin(node, needed.row, needed.content).finally(() => this.fetchingBases.delete(node))
    this.fetchingBases.set(node, fetching)
    return fetching
  }

  write(handle: HandleId, offset: number, data: Buffer): void {
    const { node, writes } = this.get(handle)
    if (!writes) throw new FileError('EBADF')
    const row = this.checkWritable(node)
    if (offset + data.length > MAX_FILE_BYTES) throw new FileError('EFBIG')
    this.checkBase(node)
    this.change(node, row, (draft) => draft.write(offset, data), offset + data.length)
  }

  truncate(node: Node, size: number): void {
    if (!node.base) throw new FileError('EISDIR')
    if (size > MAX_FILE_BYTES) throw new FileError('EFBIG')
    const row = this.checkWritable(node)
    if (size > 0) this.checkBase(node)
    this.change(node, row, (draft) => draft.truncate(size))
  }

  /** The content that garbage collection must leave for open handles. A reader of an on-demand file can fetch it again. */
  contents(): Content[] {
    const { localContent } = this.replica
    return [...this.handles.values()].flatMap(({ node, writes }) => {
      const { body } = node.base
      const row = this.nodes.rowOf(node)
      return row && !writes && !isHeld(row, body) && localContent.presenceOf(row) === 'on-demand'
        ? []
        : body.content
    })
  }

  nodesBeingWritten(): Node[] {
    return [...this.handles.values()].filter(({ writes }) => writes).map(({ node }) => node)
  }

  /** Fetches ahead by as much as has been read in sequence, so a glance costs little and a stream never stalls. */
  private readAhead(open: OpenFile, content: Content, offset: number, end: number, fetch: Fetch): void {
    if (!open.run || Math.abs(offset - open.run.end) > SEQUENTIAL_BYTES)
      open.run = { start: offset, end, ahead: end }
    const { run } = open
    run.end = Math.max(run.end, end)
    const window = Math.min(MAX_READ_AHEAD_BYTES, this.cache.slackBytes, run.end - run.start)
    const from = Math.max(run.ahead, run.end)
    if (from >= content.size || from - run.end > window / 2) return
    run.ahead = run.end + window
    // A failed read-ahead is ignored, since the reader meets the same error when it gets that far.
    Promise.resolve()
      .then(() => this.replica.contents.prefetch(content, from, run.ahead - from, fetch))
      .catch(() => undefined)
  }

  /** Throws unless every chunk of the node's base is here. */
  private checkBase(node: FileNode): void {
    const needed = this.missingBase(node)
    if (!needed) return
    const isHere = usableFor(this.replica, needed.row, bodyKey(needed))
    for (const { hash } of this.replica.contents.walk(needed.content))
      if (!isHere(hash)) throw new FileError('EIO', 'The rest of this file is not on this device')
  }

  /** The base of a node that has no draft yet, unless it is known to be here. */
  private missingBase(node: FileNode): { row: Row; content: Content } | undefined {
    const row = node.edit ? undefined : this.nodes.rowOf(node)
    const { body } = node.base
    return row && !isHeld(row, body) ? { row, content: body.content } : undefined
  }

  private async fetchAndBegin(node: FileNode, row: Row, content: Content): Promise<void> {
    const { history, database } = this.replica
    const release = history.keep([content])
    try {
      await this.collector.fetchContent(row, content)
      if (this.missingBase(node)?.content.hash !== content.hash) return
      // The chunks were fetched for `row`'s store, and the file may have moved to another meanwhile.
      const now = this.nodes.rowOf(node)
      database.transact(() => this.edits.set(node, now, { ...this.edits.begin(node, now), store: row.store }))
      this.publisher.publishIn(node, OPEN_INTERVAL_MS)
    } finally {
      release()
    }
  }

  private change(node: FileNode, row: Row | undefined, apply: (draft: Draft) => void, end?: number): void {
    this.edits.change(node, row, { apply, end, isBeingSealed: this.publisher.isSealing(node) })
    this.publisher.publishIn(node, node.writers > 0 ? OPEN_INTERVAL_MS : 0)
  }

  /** Returns the node's row. A file that was deleted while open has none, and may still be written. */
  private checkWritable(node: Node): Row | undefined {
    const row = this.nodes.rowOf(node)
    if (node.retired && node.retired !== 'unlinked') throw new FileError('ESTALE')
    if (node.viewOf) throw new FileError('EACCES')
    if (row && !this.replica.stores.mayWrite(row.store)) throw new FileError('EROFS')
    return row
  }

  private get(handle: HandleId): OpenFile {
    const open = this.handles.get(handle)
    if (!open) throw new FileError('EBADF')
    return open
  }
}
