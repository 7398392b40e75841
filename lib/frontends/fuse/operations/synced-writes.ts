import { constants } from 'node:fs'
import type { FileSystem, HandleId, NodeId } from '../../../files/file-system.js'

/**
 * Makes a synchronous write durable before its caller hears of it. The kernel sets O_DSYNC in the flags of each such
 * WRITE request, whether it is due to O_SYNC or O_DSYNC on the handle or to RWF_SYNC or RWF_DSYNC on the call.
 *
 * On a handle that bypasses the cache, the kernel does nothing more, so the write itself must flush. On any other,
 * O_DIRECT included, the kernel follows the write with an FSYNC request. That one says nothing about whether the
 * file is complete, so it is told apart from a program's own `fsync`, which makes a version.
 */
export class SyncedWrites {
  /** The handles whose next FSYNC request is the kernel's. */
  private readonly expected = new Set<HandleId>()

  constructor(private readonly fs: Pick<FileSystem, 'sync' | 'durable'>) {}

  /** Call after each write. Returns what its reply must wait for, if anything. */
  wrote(handle: HandleId, flags: number, bypassesCache: boolean): Promise<void> | undefined {
    if (!(flags & constants.O_DSYNC)) return undefined
    if (bypassesCache) return this.fs.durable()
    this.expected.add(handle)
    return undefined
  }

  fsync(node: NodeId, handle: HandleId): Promise<void> {
    return this.expected.delete(handle) ? this.fs.durable() : this.fs.sync(node)
  }

  released(handle: HandleId): void {
    this.expected.delete(handle)
  }
}
