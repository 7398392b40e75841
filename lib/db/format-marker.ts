// Every command loads this, so it imports little.
import { UserError } from '../base/errors.js'

/** The format of the whole directory. It is recorded in the name of an empty file, which no crash can tear. */
const FORMAT = 2
export const MARKER = `format-${FORMAT}`

/** The format of a directory that holds `names`, or 0 if it has none yet. Refuses a newer one. */
export function checkFormat(names: readonly string[], label: string): number {
  const newest = names.reduce(
    (most, name) => Math.max(most, Number(/^format-(\d+)$/.exec(name)?.[1] ?? 0)),
    0,
  )
  if (newest > FORMAT) {
    throw new UserError(
      `${label} was written by a newer bbfs (format ${newest}; this one reads ${FORMAT}). ` +
        'Upgrade bbfs to open it.',
    )
  }
  return newest
}
