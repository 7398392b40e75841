import { constants } from 'node:fs'
import { FileError } from '../../../base/errors.js'
import type { Eventually, HandleId, NodeId } from '../../../files/file-system.js'
import { Errno, errnoOf, MAX_WRITE_BYTES, Opcode, type Operations, type Request } from '../kernel/protocol.js'
import { createReply, EMPTY, openReply, sizeReply } from '../kernel/replies.js'
import { withoutPrivileges } from './attributes.js'
import type { Context } from './context.js'
import { DirectWrites, PageReleaser } from './page-cache.js'

const OPEN_DROPS_PRIVILEGES = 1
const WRITE_DROPS_PRIVILEGES = 4

/** Open files. ESTALE makes the kernel walk the path again without its caches, and then open what is there. */
export function fileOperations({ fs, invalidator, openHandles, entrySeconds }: Context): Operations {
  const pages = new PageReleaser(invalidator)
  const writes = new DirectWrites(fs, invalidator)
  /** The handles whose next FSYNC request is the kernel's own. See `flushIfSynchronous`. */
  const syncedByKernel = new Set<HandleId>()
  /** Reads that need not wait share this buffer, since their reply is sent before the next request is read. */
  const scratch = Buffer.allocUnsafeSlow(MAX_WRITE_BYTES)

  function dropPrivileges(node: NodeId): void {
    const mode = withoutPrivileges(fs.attributes(node).mode)
    if (mode === undefined) return
    fs.setAttributes(node, { mode })
    invalidator.attributes(node)
  }

  function open(node: NodeId, flags: number, dropsPrivileges: boolean): Buffer {
    try {
      const handle = fs.open(node, flags)
      openHandles.add(handle)
      if (dropsPrivileges) dropPrivileges(node)
      return openReply(handle, writes.opened(node, handle, flags, (flags & constants.O_TRUNC) !== 0))
    } catch (error) {
      // The file has gone since it was looked up. Its name may lead elsewhere now, or the caller may want to create it.
      throw errnoOf(error) === Errno.ENOENT ? new FileError('ESTALE') : error
    }
  }

  /**
   * Makes a synchronous write durable before its caller hears of it. The kernel sets O_DSYNC in the flags of each such
   * WRITE request, whether it is due to O_SYNC or O_DSYNC on the handle or to RWF_SYNC or RWF_DSYNC on the call.
   *
   * On a handle that bypasses the cache, the kernel does nothing more, so the write itself must flush. On any other,
   * O_DIRECT included, the kernel follows the write with an FSYNC request. That one says nothing about whether the
   * file is complete, so it is told apart from a program's own `fsync`, which makes a version.
   */
  function flushIfSynchronous(handle: HandleId, flags: number, direct: boolean): Promise<void> | undefined {
    if (!(flags & constants.O_DSYNC)) return undefined
    if (!direct) syncedByKernel.add(handle)
    return direct ? fs.durable() : undefined
  }

  function write(request: Request): Eventually<Buffer> {
    const offset = request.u64(8)
    const length = request.u32(16)
    if (request.u32(20) & WRITE_DROPS_PRIVILEGES) dropPrivileges(request.node)
    const handle = request.u64(0)
    const settling = writes.write(request.node, handle, offset, request.bytes(40, length))
    const direct = writes.isDirect(request.node, handle)
    if (!direct) pages.wrote(request.node, offset, length)
    const flushing = flushIfSynchronous(handle, request.u32(32), direct)
    if (!settling && !flushing) return sizeReply(length)
    return Promise.all([settling, flushing]).then(() => sizeReply(length))
  }

  return {
    [Opcode.create]: (request) => {
      const flags = request.u32(0)
      const at = request.location(16)
      try {
        const { attributes, handle } = fs.create(at.parent, at.name, request.u32(4), flags)
        openHandles.add(handle)
        const direct = writes.opened(attributes.node, handle, flags, true)
        return createReply(attributes, entrySeconds(at), handle, direct)
      } catch (error) {
        // The name has just appeared. Opening it from here would skip the kernel's permission and symlink checks.
        if (errnoOf(error) === Errno.EEXIST && !(flags & constants.O_EXCL)) return Errno.ESTALE
        throw error
      }
    },
    [Opcode.open]: (request) => {
      const { node } = request
      const [flags, drops] = [request.u32(0), (request.u32(4) & OPEN_DROPS_PRIVILEGES) !== 0]
      const saving = flags & constants.O_TRUNC ? fs.beforeChanging(node, 'emptying') : undefined
      return saving ? saving.then(() => open(node, flags, drops)) : open(node, flags, drops)
    },
    [Opcode.read]: (request) => {
      const offset = request.u64(8)
      const length = request.u32(16)
      pages.passed(request.node, offset, length)
      return fs.read(request.u64(0), offset, length, scratch)
    },
    [Opcode.write]: (request) => {
      if (!Number.isSafeInteger(request.u64(8) + request.u32(16))) return Errno.EFBIG
      const fetching = fs.beforeChanging(request.node)
      if (!fetching) return write(request)
      const copy = request.copy()
      return fetching.then(() => write(copy))
    },
    [Opcode.fallocate]: (request) => {
      if (request.u32(24) !== 0) return Errno.EOPNOTSUPP
      const { node } = request
      const size = request.u64(8) + request.u64(16)
      if (!Number.isSafeInteger(size)) return Errno.EFBIG
      if (size <= fs.attributes(node).size) return EMPTY
      const extend = (): Buffer => {
        fs.setAttributes(node, { size, mtime: 'now' })
        return EMPTY
      }
      return fs.beforeChanging(node)?.then(extend) ?? extend()
    },
    [Opcode.release]: (request) => {
      const handle = request.u64(0)
      if (!openHandles.delete(handle)) return EMPTY
      writes.released(request.node, handle)
      syncedByKernel.delete(handle)
      fs.release(handle)
      return EMPTY
    },
    [Opcode.fsync]: (request) =>
      (syncedByKernel.delete(request.u64(0)) ? fs.durable() : fs.sync(request.node)).then(() => EMPTY),
    [Opcode.fsyncdir]: (request) => fs.sync(request.node).then(() => EMPTY),
  }
}
