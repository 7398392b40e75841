import { constants } from 'node:fs'
import { FileError } from '../../../base/errors.js'
import type { Attributes, Eventually, Location } from '../../../files/file-system.js'
import { MAX_NAME_BYTES } from '../../../model/ids.js'
import { Errno } from '../errno.js'
import { Opcode } from '../protocol.js'
import { EMPTY, entryReply } from '../replies.js'
import type { Operations, Request } from '../request.js'
import type { Context } from './context.js'

const NO_REPLACE = 1

/** Looking up, making, removing and renaming. */
export function nameOperations({ fs, invalidator, entrySeconds }: Context): Operations {
  function entry(request: Request, offset: number, find: (at: Location) => Attributes | undefined): Buffer {
    const at = request.location(offset)
    // The kernel lets longer names through, and looks each one up before any other use.
    if (at.name.length > MAX_NAME_BYTES) throw new FileError('ENAMETOOLONG')
    return entryReply(find(at), entrySeconds(at))
  }

  function rename(request: Request, namesAt: number, replace: boolean): Eventually<Buffer> {
    const { from, to } = renameLocations(request, namesAt)
    const finish = (): Buffer => {
      invalidator.followRename(from, to)
      return EMPTY
    }
    const renamed = fs.rename(from, to, { replace })
    return renamed instanceof Promise ? renamed.then(finish) : finish()
  }

  return {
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

export function renameLocations(request: Request, namesAt: number): { from: Location; to: Location } {
  const from = request.location(namesAt)
  return { from, to: { parent: request.u64(0), name: request.name(namesAt + from.name.length + 1) } }
}
