/** A placeholder is an empty node for the helper's calls to act on, so that they never touch a real file. */
import { constants } from 'node:fs'
import type { Attributes, NodeId } from '../../../files/file-system.js'
import { Errno, FIRST_PLACEHOLDER_NODE, Opcode } from '../kernel/protocol.js'
import { attributesReply, EMPTY, openReply } from '../kernel/replies.js'
import type { Request } from '../kernel/request.js'

let placeholdersMade = 0

export function isPlaceholder(node: NodeId): boolean {
  return node >= FIRST_PLACEHOLDER_NODE
}

/** Ids are never reused, since the kernel remembers that a node was removed. An odd id is a folder. */
export function newPlaceholder(folder: boolean): Attributes {
  return placeholderAttributes(FIRST_PLACEHOLDER_NODE + 2 * placeholdersMade++ + Number(folder))
}

export function answerForPlaceholder(request: Request): Buffer | number | undefined {
  switch (request.opcode) {
    case Opcode.getattr:
    case Opcode.setattr:
      return attributesReply(placeholderAttributes(request.node))
    case Opcode.open:
      return openReply(0)
    case Opcode.flush:
    case Opcode.release:
      return EMPTY
    case Opcode.forget:
      return undefined
    default:
      return Errno.EOPNOTSUPP
  }
}

function placeholderAttributes(node: NodeId): Attributes {
  const mode = node % 2 === 1 ? constants.S_IFDIR | 0o700 : constants.S_IFREG | 0o600
  return { node, inode: node, mode, size: 0, links: 1, rdev: 0, mtime: 0n, ctime: 0n }
}
