import type { FileSystem } from '../../../files/file-system.js'
import { MAX_NAME_BYTES } from '../../../model/ids.js'
import {
  BLOCK_BYTES,
  Errno,
  MAX_WRITE_BYTES,
  Opcode,
  type Operation,
  type Operations,
  type Request,
} from '../kernel/protocol.js'
import { writeU64, zeroed } from '../kernel/replies.js'
import { attributeOperations } from './attributes.js'
import type { Context } from './context.js'
import { fileOperations } from './files.js'
import { folderOperations, nameOperations } from './folders.js'

const Feature = {
  asyncRead: 1 << 0,
  atomicTruncate: 1 << 3,
  bigWrites: 1 << 5,
  readdirplus: 1 << 13,
  readdirplusAuto: 1 << 14,
  parallelFolderOperations: 1 << 18,
  maxPages: 1 << 22,
  dropPrivileges: 1 << 28,
}

/** The limit is high because read-ahead that waits for the network uses these up, and closing a file needs one too. */
const MAX_BACKGROUND_REQUESTS = 256

/** An opcode that is not listed, such as FLUSH, LSEEK or COPY_FILE_RANGE, gets ENOSYS once and is never sent again. */
export function allOperations(context: Context): Operation {
  const unsupported: Operation = () => Errno.ENOSYS
  const operations: Operations = {
    [Opcode.init]: handshake,
    [Opcode.statfs]: () => spaceReply(context.fs.space()),
    ...nameOperations(context),
    ...attributeOperations(context),
    ...fileOperations(context),
    ...folderOperations(context),
  }
  return (request) => (operations[request.opcode] ?? unsupported)(request)
}

function spaceReply({ totalBytes, freeBytes }: ReturnType<FileSystem['space']>): Buffer {
  const [total, free] = [Math.floor(totalBytes / BLOCK_BYTES), Math.floor(freeBytes / BLOCK_BYTES)]
  const reply = zeroed(80)
  // Inodes have no limit of their own. They are counted like blocks, since some programs take 0 for full.
  for (const [index, count] of [total, free, free, total, free].entries()) writeU64(reply, count, index * 8)
  reply.writeUInt32LE(BLOCK_BYTES, 40)
  reply.writeUInt32LE(MAX_NAME_BYTES, 44)
  reply.writeUInt32LE(BLOCK_BYTES, 48)
  return reply
}

function handshake(request: Request): Buffer {
  const wanted = Object.values(Feature).reduce((all, feature) => all | feature)
  const reply = zeroed(64)
  reply.writeUInt32LE(7, 0)
  reply.writeUInt32LE(Math.min(request.u32(4), 33), 4)
  reply.writeUInt32LE(request.u32(8), 8) // as much read-ahead as is offered
  reply.writeUInt32LE(request.u32(12) & wanted, 12)
  reply.writeUInt16LE(MAX_BACKGROUND_REQUESTS, 16)
  reply.writeUInt16LE((MAX_BACKGROUND_REQUESTS * 3) / 4, 18)
  reply.writeUInt32LE(MAX_WRITE_BYTES, 20)
  reply.writeUInt32LE(1, 24) // times are exact to a nanosecond
  reply.writeUInt16LE(MAX_WRITE_BYTES / BLOCK_BYTES, 28)
  return reply
}
