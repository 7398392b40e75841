import { UserError } from '../model/errors.js'
import { encodeChanges } from './changes.js'
import type { Backend, Directory } from './disk.js'
import { positionChange, readPosition, type Position } from './position.js'

/** Covers every file in the directory. It is the name of an empty file, which no crash can tear. */
const FORMAT = 1
const MARKER = `format-${FORMAT}`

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

/** Opens the backend, and makes a new directory ready. A newer format is refused before anything is touched. */
export function openFormatted(directory: Directory): { backend: Backend; checkpoint: Position } {
  const names = directory.list()
  const newest = checkFormat(names, directory.label)
  const backend = directory.openBackend()
  try {
    const checkpoint = readPosition(backend) ?? initialise(directory, backend, names)
    if (newest === 0) {
      directory.create(MARKER).close()
      directory.flushSync()
    }
    return { backend, checkpoint }
  } catch (error) {
    backend.close().catch(() => undefined)
    throw error
  }
}

function initialise(directory: Directory, backend: Backend, names: string[]): Position {
  // To an empty database, all the content beside it would look like garbage.
  if (names.some((name) => /^(format|segment|journal)-/.test(name))) {
    throw new UserError(
      `The database in ${directory.label} is missing or empty. Restore that folder from a backup, ` +
        'or move it aside and link this device again.',
    )
  }
  const position = { generation: 0, sequence: 0 }
  backend.writeSync(encodeChanges([positionChange(position)]))
  return position
}
