import { constants } from 'node:fs'
import type { Attributes, NodeId } from '../../../files/file-system.js'
import { Errno } from '../errno.js'
import { Opcode } from '../protocol.js'
import { attributesReply, EMPTY, openReply } from '../replies.js'
import type { Request } from '../request.js'

/** A phantom is an empty node that exists only for an echo to act on. The file system's nodes lie below this. */
const FIRST_PHANTOM = 2 ** 52
let phantomsMade = 0

export function isPhantom(node: NodeId): boolean {
  return node >= FIRST_PHANTOM
}

/** Each is new, since the kernel remembers that a node was removed. An odd one is a folder. */
export function newPhantom(folder: boolean): Attributes {
  return phantomAttributes(FIRST_PHANTOM + 2 * phantomsMade++ + Number(folder))
}

export function answerForPhantom(request: Request): Buffer | number | undefined {
  switch (request.opcode) {
    case Opcode.getattr:
    case Opcode.setattr:
      return attributesReply(phantomAttributes(request.node))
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

function phantomAttributes(node: NodeId): Attributes {
  const mode = node % 2 === 1 ? constants.S_IFDIR | 0o700 : constants.S_IFREG | 0o600
  return { node, inode: node, mode, size: 0, links: 1, rdev: 0, mtime: 0n, ctime: 0n }
}
