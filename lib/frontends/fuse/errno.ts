import { constants } from 'node:os'

export const Errno = constants.errno

/** The errno that an error's `code` names, if it names one. */
export function errnoOf(error: unknown): number | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  if (typeof code !== 'string' || !Object.hasOwn(Errno, code)) return undefined
  // The kernel takes ENOSYS to mean that it need never send that operation again, even fsync.
  return code === 'ENOSYS' ? Errno.EOPNOTSUPP : Errno[code as keyof typeof Errno]
}
