import { constants } from 'node:fs'
import type { AttributeChanges } from '../../../files/file-system.js'
import { Errno, Opcode } from '../kernel/protocol.js'
import { attributesReply } from '../kernel/replies.js'
import type { Operations, Request } from '../kernel/request.js'
import type { Context } from './context.js'

const Field = { mode: 1, size: 8, mtime: 32, mtimeNow: 256, dropPrivileges: 2048 }
const SET_USER = 0o4000
const SET_GROUP = 0o2000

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
