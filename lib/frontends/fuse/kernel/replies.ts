import type { Attributes, HandleId } from '../../../files/file-system.js'
import { CACHE_SECONDS } from './protocol.js'

export const EMPTY = Buffer.alloc(0)
export const ENTRY_BYTES = 128

const OWNER = process.geteuid?.() ?? 0
const GROUP = process.getegid?.() ?? 0
const NANOSECONDS = 1_000_000_000n
const DIRECT_IO = 1
const KEEP_CACHE = 2
/** Reported as `st_blksize`. Programs size their buffers by it, and each write costs a round trip. */
const PREFERRED_WRITE_BYTES = 128 * 1024

/** Returns zeros from Node's buffer pool, which is several times cheaper than `Buffer.alloc`. */
export function zeroed(length: number): Buffer {
  return Buffer.allocUnsafe(length).fill(0)
}

export function writeU64(buffer: Buffer, value: number, offset: number): void {
  buffer.writeUInt32LE(value >>> 0, offset)
  buffer.writeUInt32LE(Math.floor(value / 2 ** 32), offset + 4)
}

/** Without attributes it tells the kernel that the name is absent. `seconds` is how long it may trust the name. */
export function entryReply(attributes: Attributes | undefined, seconds: number): Buffer {
  const reply = zeroed(ENTRY_BYTES)
  writeEntry(reply, 0, attributes, seconds)
  return reply
}

export function createReply(
  attributes: Attributes,
  seconds: number,
  handle: HandleId,
  direct = false,
): Buffer {
  return Buffer.concat([entryReply(attributes, seconds), openReply(handle, direct)])
}

export function openReply(handle: HandleId, direct = false): Buffer {
  const reply = zeroed(16)
  writeU64(reply, handle, 0)
  reply.writeUInt32LE(direct ? DIRECT_IO : KEEP_CACHE, 8)
  return reply
}

export function attributesReply(attributes: Attributes): Buffer {
  const reply = zeroed(104)
  writeU64(reply, CACHE_SECONDS, 0)
  writeAttributes(reply, 16, attributes)
  return reply
}

export function sizeReply(size: number): Buffer {
  const reply = zeroed(8)
  reply.writeUInt32LE(size, 0)
  return reply
}

/** Writes a `fuse_entry_out`. The bytes at `at` must be zero. */
export function writeEntry(
  reply: Buffer,
  at: number,
  attributes: Attributes | undefined,
  seconds: number,
): void {
  writeU64(reply, seconds, at + 16)
  if (attributes === undefined) return
  writeU64(reply, attributes.node, at)
  writeU64(reply, CACHE_SECONDS, at + 24)
  writeAttributes(reply, at + 40, attributes)
}

function writeAttributes(reply: Buffer, at: number, attributes: Attributes): void {
  writeU64(reply, attributes.inode, at)
  writeU64(reply, attributes.size, at + 8)
  writeU64(reply, Math.ceil(attributes.size / 512), at + 16)
  writeTime(reply, attributes.mtime, at + 24, at + 48)
  writeTime(reply, attributes.mtime, at + 32, at + 52)
  writeTime(reply, attributes.ctime, at + 40, at + 56)
  reply.writeUInt32LE(attributes.mode, at + 60)
  reply.writeUInt32LE(attributes.links, at + 64)
  reply.writeUInt32LE(OWNER, at + 68)
  reply.writeUInt32LE(GROUP, at + 72)
  reply.writeUInt32LE(attributes.rdev, at + 76)
  reply.writeUInt32LE(PREFERRED_WRITE_BYTES, at + 80)
}

/** Before 1970 the seconds are negative and the nanoseconds still count forward. */
function writeTime(reply: Buffer, time: bigint, secondsAt: number, fractionAt: number): void {
  let fraction = time % NANOSECONDS
  if (fraction < 0n) fraction += NANOSECONDS
  reply.writeBigInt64LE((time - fraction) / NANOSECONDS, secondsAt)
  reply.writeUInt32LE(Number(fraction), fractionAt)
}
