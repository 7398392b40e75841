import { constants } from 'node:fs'
import type { AttributeChanges } from '../../../files/file-system.js'
import { Errno, Opcode, type Operations, type Request } from '../kernel/protocol.js'
import { attributesReply, EMPTY, sizeReply } from '../kernel/replies.js'
import type { Context } from './context.js'

const Field = { mode: 1, size: 8, mtime: 32, mtimeNow: 256, dropPrivileges: 2048 }
const SET_USER = 0o4000
const SET_GROUP = 0o2000
/** What the flags of SETXATTR mean, by their value. */
const ONLY = [undefined, 'create', 'replace'] as const

/** Owners and access times are not kept. The kernel has already refused whoever may not change them. */
export function attributeOperations({ fs }: Context): Operations {
  return {
    [Opcode.getattr]: (request) => attributesReply(fs.attributes(request.node)),
    [Opcode.setattr]: (request) => {
      const fields = request.u32(0)
      const changes: { -readonly [Key in keyof AttributeChanges]: AttributeChanges[Key] } = {}
      if (fields & Field.mode) {
        changes.mode = request.u32(68) & 0o7777
      } else if (fields & Field.dropPrivileges) {
        const mode = withoutPrivileges(fs.attributes(request.node).mode)
        if (mode !== undefined) changes.mode = mode
      }
      if (fields & Field.size) {
        changes.size = request.u64(16)
        if (!Number.isSafeInteger(changes.size)) return Errno.EFBIG
      }
      if (fields & (Field.mtime | Field.size)) changes.mtime = requestedTime(request)
      const { node } = request
      if (Object.keys(changes).length === 0) return attributesReply(fs.attributes(node))
      const change = (): Buffer => attributesReply(fs.setAttributes(node, changes))
      if (changes.size === undefined) return change()
      return fs.beforeChanging(node, changes.size === 0 ? 'emptying' : undefined)?.then(change) ?? change()
    },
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

/** The permission bits that a write or a change of owner leaves, or undefined if it leaves them all. */
export function withoutPrivileges(mode: number): number | undefined {
  const privileges = SET_USER | (mode & constants.S_IXGRP ? SET_GROUP : 0)
  return mode & privileges ? mode & 0o7777 & ~privileges : undefined
}

function requestedTime(request: Request): bigint | 'now' {
  if ((request.u32(0) & (Field.mtime | Field.mtimeNow)) !== Field.mtime) return 'now'
  return request.i64(40) * 1_000_000_000n + BigInt(request.u32(60))
}

/** Only the `user.` extended attributes are kept: the rest would carry privileges between machines. */
function isKept(name: string): boolean {
  return name.startsWith('user.')
}

/** Replies with the value if it fits. A caller that offers no room is asking for its size. */
function fit(value: Buffer, room: number): Buffer | number {
  if (room === 0) return sizeReply(value.length)
  return value.length <= room ? value : Errno.ERANGE
}
