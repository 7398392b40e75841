import { constants } from 'node:fs'
import { ACCESS_BITS, type FileSystem, type HandleId, type NodeId } from '../../../files/file-system.js'
import type { Invalidator } from '../kernel/invalidator.js'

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
