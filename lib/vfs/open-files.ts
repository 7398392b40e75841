import { constants } from 'node:fs'
import type { Snapshot } from '../model/branches.js'
import { MAX_FILE_BYTES, type Content } from '../model/content.js'
import { FileError } from '../model/errors.js'
import type { Replica } from '../replica/replica.js'
import type { Eventually, HandleId } from './file-system.js'
import type { Node, Nodes } from './nodes.js'
import { OPEN_INTERVAL_MS, type Fetcher, type Publisher } from './publisher.js'

const ACCESS_BITS = 3
/** A database syncs many times a second. Its bytes are durable each time, and one version covers the burst. */
const SYNC_GATHER_MS = 50

/** Reading and writing through handles. */
export class OpenFiles {
  private readonly handles = new Map<HandleId, { readonly node: Node; readonly writes: boolean }>()
  private nextHandle = 1

  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly publisher: Publisher,
    private readonly fetcher: Fetcher,
  ) {}

  open(node: Node, flags: number): HandleId {
    if (!node.base) throw new FileError('EISDIR')
    const truncates = (flags & constants.O_TRUNC) !== 0
    const writes = (flags & ACCESS_BITS) !== constants.O_RDONLY || truncates
    if (writes) this.checkWritable(node)
    this.replica.contents.protect(node.base.body.content)
    const handle = this.nextHandle++
    this.handles.set(handle, { node, writes })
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

  /** For a file that was just made, with its draft. */
  openNew(node: Node): HandleId {
    this.publisher.publishIn(node, OPEN_INTERVAL_MS)
    return this.open(node, constants.O_RDWR)
  }

  release(handle: HandleId): void {
    const { node, writes } = this.get(handle)
    this.handles.delete(handle)
    node.handles--
    if (writes) node.writers--
    this.publisher.closed(node, writes)
    this.nodes.tidy(node)
  }

  read(handle: HandleId, offset: number, length: number): Eventually<Buffer> {
    const { node } = this.get(handle)
    const fetch = this.fetcher(this.replica.objects.byInode(node.viewOf ?? node.inode) ?? node.origin)
    return node.edit
      ? node.edit.draft.read(offset, length, fetch)
      : this.replica.contents.read((node.base as Snapshot).body.content, offset, length, fetch)
  }

  write(handle: HandleId, offset: number, data: Buffer): void {
    const { node, writes } = this.get(handle)
    if (!writes) throw new FileError('EBADF')
    this.checkWritable(node)
    if (offset + data.length > MAX_FILE_BYTES) throw new FileError('EFBIG')
    this.publisher.change(node, (draft) => draft.write(offset, data))
  }

  truncate(node: Node, size: number): void {
    if (!node.base) throw new FileError('EISDIR')
    if (size > MAX_FILE_BYTES) throw new FileError('EFBIG')
    this.checkWritable(node)
    this.publisher.change(node, (draft) => draft.truncate(size))
  }

  sync(node: Node): Promise<void> {
    this.publisher.publishIn(node, SYNC_GATHER_MS)
    return this.replica.database.durable()
  }

  /** What open handles still read, which garbage collection must leave. */
  contents(): Content[] {
    return [...this.handles.values()].map(({ node }) => (node.base as Snapshot).body.content)
  }

  nodesBeingWritten(): Node[] {
    return [...this.handles.values()].filter(({ writes }) => writes).map(({ node }) => node)
  }

  private checkWritable(node: Node): void {
    const row = this.nodes.rowOf(node)
    if (node.retired === 'replaced') throw new FileError('ESTALE')
    if (node.viewOf) throw new FileError('EACCES')
    if (row && !this.replica.stores.mayWrite(row.store)) throw new FileError('EROFS')
  }

  private get(handle: HandleId): { readonly node: Node; readonly writes: boolean } {
    const open = this.handles.get(handle)
    if (!open) throw new FileError('EBADF')
    return open
  }
}
