/** Numbers from the kernel's `linux/fuse.h`. Offsets in this folder are those of its structures, little-endian. */
import { constants } from 'node:os'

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
