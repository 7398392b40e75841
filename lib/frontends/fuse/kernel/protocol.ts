/** Numbers from the kernel's `linux/fuse.h`. Offsets in this folder are those of its structures, little-endian. */
import { constants } from 'node:os'
import type { Eventually, Location, NodeId } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'

export const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  create: 35,
  interrupt: 36,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
} as const

export const MAX_WRITE_BYTES = 1 << 20
export const BLOCK_BYTES = 4096

/** Ids from here up belong to the placeholder nodes of inotify replay. The file system's nodes lie below. */
export const FIRST_PLACEHOLDER_NODE = 2 ** 52

/** Every remote change is followed by an invalidation, so nothing needs to expire. */
export const CACHE_SECONDS = 24 * 60 * 60

export const Errno = constants.errno

/** The errno that an error's `code` names, if it names one. */
export function errnoOf(error: unknown): number | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  if (typeof code !== 'string' || !Object.hasOwn(Errno, code)) return undefined
  // The kernel takes ENOSYS to mean that it need never send that operation again, even fsync.
  return code === 'ENOSYS' ? Errno.EOPNOTSUPP : Errno[code as keyof typeof Errno]
}

const HEADER_BYTES = 40

/** Returns the body of the reply, or a positive errno, or undefined for a request that takes no reply. */
export type Operation = (request: Request) => Eventually<Buffer> | number | undefined
export type Operations = Partial<Record<number, Operation>>

/**
 * One request from the kernel. Offsets count from the end of the header. The bytes are overwritten by the
 * next request, so an operation reads all it needs before it waits.
 */
export class Request {
  readonly opcode: number
  readonly id: number
  readonly node: NodeId
  /** The calling thread. */
  readonly pid: number

  constructor(private readonly buffer: Buffer) {
    this.opcode = buffer.readUInt32LE(4)
    this.id = this.u64(8 - HEADER_BYTES)
    this.node = this.u64(16 - HEADER_BYTES)
    this.pid = buffer.readUInt32LE(32)
  }

  u32(offset: number): number {
    return this.buffer.readUInt32LE(HEADER_BYTES + offset)
  }

  u64(offset: number): number {
    return this.u32(offset) + this.u32(offset + 4) * 2 ** 32
  }

  i64(offset: number): bigint {
    return this.buffer.readBigInt64LE(HEADER_BYTES + offset)
  }

  name(offset: number): Name {
    const start = HEADER_BYTES + offset
    return this.buffer.toString('latin1', start, this.buffer.indexOf(0, start)) as Name
  }

  /** The name at `offset`, in the folder that the request is about. */
  location(offset: number): Location {
    return { parent: this.node, name: this.name(offset) }
  }

  /** The old and new names of a rename, which start at `offset`. */
  renameLocations(offset: number): { from: Location; to: Location } {
    const from = this.location(offset)
    return { from, to: { parent: this.u64(0), name: this.name(offset + from.name.length + 1) } }
  }

  /** Returns a view into the request, not a copy. */
  bytes(offset: number, length: number): Buffer {
    return this.buffer.subarray(HEADER_BYTES + offset, HEADER_BYTES + offset + length)
  }

  copy(): Request {
    return new Request(Buffer.from(this.buffer.subarray(0, this.buffer.readUInt32LE(0))))
  }
}
