import { Errno, Opcode } from '../kernel/protocol.js'
import { EMPTY, sizeReply } from '../kernel/replies.js'
import type { Operations } from '../kernel/request.js'
import type { Context } from './context.js'

/** What the flags of SETXATTR mean, by their value. */
const ONLY = [undefined, 'create', 'replace'] as const

/** Extended attributes. Only the `user.` ones are kept: the rest would carry privileges between machines. */
export function extendedOperations({ fs }: Context): Operations {
  return {
    [Opcode.getxattr]: (request) => {
      const name = request.name(8)
      return isKept(name) ? fit(fs.getExtended(request.node, name), request.u32(0)) : Errno.EOPNOTSUPP
    },
    [Opcode.listxattr]: (request) => {
      const names = fs.listExtended(request.node).map((name) => `${name}\0`)
      return fit(Buffer.from(names.join(''), 'latin1'), request.u32(0))
    },
    [Opcode.setxattr]: (request) => {
      const name = request.name(8)
      if (!isKept(name)) return Errno.EOPNOTSUPP
      if (request.u32(4) >= ONLY.length) return Errno.EINVAL
      const value = Buffer.from(request.bytes(8 + name.length + 1, request.u32(0)))
      fs.setExtended(request.node, name, value, ONLY[request.u32(4)])
      return EMPTY
    },
    [Opcode.removexattr]: (request) => {
      const name = request.name(0)
      if (!isKept(name)) return Errno.EOPNOTSUPP
      fs.setExtended(request.node, name, undefined, 'replace')
      return EMPTY
    },
  }
}

function isKept(name: string): boolean {
  return name.startsWith('user.')
}

/** Replies with the value if it fits. A caller that offers no room is asking for its size. */
function fit(value: Buffer, room: number): Buffer | number {
  if (room === 0) return sizeReply(value.length)
  return value.length <= room ? value : Errno.ERANGE
}
