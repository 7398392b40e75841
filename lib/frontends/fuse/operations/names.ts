import { constants } from 'node:fs'
import { FileError } from '../../../base/errors.js'
import type { Attributes, Eventually, Location, NodeId } from '../../../files/file-system.js'
import { MAX_NAME_BYTES } from '../../../model/ids.js'
import { Errno, FIRST_PLACEHOLDER_NODE, Opcode } from '../kernel/protocol.js'
import { EMPTY, entryReply } from '../kernel/replies.js'
import type { Operations, Request } from '../kernel/request.js'
import type { Context } from './context.js'

const NO_REPLACE = 1

/** Looking up, forgetting, making, removing and renaming. */
export function nameOperations({ fs, invalidator, entrySeconds }: Context): Operations {
  function entry(request: Request, offset: number, find: (at: Location) => Attributes | undefined): Buffer {
    const at = request.location(offset)
    // The kernel lets longer names through, and looks each one up before any other use.
    if (at.name.length > MAX_NAME_BYTES) throw new FileError('ENAMETOOLONG')
    return entryReply(find(at), entrySeconds(at))
  }

  function rename(request: Request, namesAt: number, replace: boolean): Eventually<Buffer> {
    const { from, to } = request.renameLocations(namesAt)
    const finish = (): Buffer => {
      invalidator.followRename(from, to)
      return EMPTY
    }
    const renamed = fs.rename(from, to, { replace })
    return renamed instanceof Promise ? renamed.then(finish) : finish()
  }

  function forget(node: NodeId, references: number): undefined {
    if (node < FIRST_PLACEHOLDER_NODE) fs.forget(node, references)
  }

  return {
    [Opcode.forget]: (request) => forget(request.node, request.u64(0)),
    [Opcode.batchForget]: (request): undefined => {
      const end = 8 + request.u32(0) * 16
      for (let at = 8; at < end; at += 16) forget(request.u64(at), request.u64(at + 8))
    },
    [Opcode.lookup]: (request) => entry(request, 0, (at) => fs.lookup(at.parent, at.name)),
    [Opcode.mknod]: (request) =>
      entry(request, 16, (at) => fs.make(at.parent, at.name, request.u32(0), request.u32(4))),
    [Opcode.mkdir]: (request) =>
      entry(request, 8, (at) => fs.make(at.parent, at.name, constants.S_IFDIR | request.u32(0), 0)),
    [Opcode.symlink]: (request) =>
      entry(request, 0, (at) =>
        fs.symlink(at.parent, at.name, Buffer.from(request.name(at.name.length + 1), 'latin1')),
      ),
    [Opcode.readlink]: (request) => fs.readLink(request.node),
    [Opcode.link]: () => Errno.EPERM,
    [Opcode.unlink]: (request) => {
      fs.unlink(request.node, request.name(0))
      return EMPTY
    },
    [Opcode.rmdir]: (request) => {
      fs.removeFolder(request.node, request.name(0))
      return EMPTY
    },
    [Opcode.rename]: (request) => rename(request, 8, true),
    [Opcode.rename2]: (request) => {
      const flags = request.u32(8)
      return (flags & ~NO_REPLACE) === 0 ? rename(request, 16, flags === 0) : Errno.EINVAL
    },
  }
}
