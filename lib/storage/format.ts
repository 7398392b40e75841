import { UserError } from '../model/errors.js'
import { encodeChanges } from './changes.js'
import type { Backend, Directory } from './disk.js'
import { checkFormat, MARKER } from './format-marker.js'
import { positionChange, readPosition, type Position } from './position.js'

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
