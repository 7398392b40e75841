/** Bounds on what records hold. Whatever a device derives from records must be within them too. */

/** Of one file's extended attributes, as a user may set them. */
export const MAX_EXTENDED_BYTES = 64 * 1024
export const MAX_EXTENDED_COUNT = 256
/** Sets made on different devices are united, so a record has room for several. */
export const MAX_UNITED_BYTES = 4 * MAX_EXTENDED_BYTES
export const MAX_UNITED_COUNT = 4 * MAX_EXTENDED_COUNT
export const MAX_DOTS = 65_536
export const MAX_FOLDER_DEPTH = 1000

const LATEST_MTIME = 2n ** 63n - 1n
const EARLIEST_MTIME = -(2n ** 63n)

/** The nearest time that a record can hold, as other file systems do with theirs. */
export function clampMtime(nanoseconds: bigint): bigint {
  if (nanoseconds > LATEST_MTIME) return LATEST_MTIME
  return nanoseconds < EARLIEST_MTIME ? EARLIEST_MTIME : nanoseconds
}

/** A count stays at its maximum. Only a faulty device gets it there, and ties are broken anyway. */
export function nextCount(count: number): number {
  return Math.min(count + 1, Number.MAX_SAFE_INTEGER)
}

export function extendedBytes(attributes: readonly { readonly value: string }[]): number {
  return attributes.reduce((sum, { value }) => sum + value.length, 0)
}
