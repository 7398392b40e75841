import type { Log } from '../base/environment.js'
import { UserError } from '../base/errors.js'
import { encodeChanges } from '../db/changes.js'
import type { Backend, Directory } from '../db/disk.js'
import type { FilePool } from '../db/file-pool.js'
import { checkFormat, MARKER } from '../db/format-marker.js'
import { GuardedBackend } from '../db/guarded-backend.js'
import { positionChange, readPosition, type Position } from '../db/position.js'
import { DatabaseDamage } from '../db/records.js'
import { hasCopyFiles } from '../db/recovery-copy.js'
import type { Space } from '../db/space.js'
import { openUpgraded } from './upgrade/checksums.js'

/** The database cannot be opened as it is. */
export class UnusableDatabase extends UserError {
  constructor(
    folder: string,
    names: readonly string[],
    readonly finding: string,
  ) {
    super(
      `The database in ${folder} cannot be read (${finding}). ` +
        (hasCopyFiles(names)
          ? 'Run `bbfs fsck --repair` to rebuild it from its recovery copy.'
          : 'It has no recovery copy. Restore the home from a backup, or move it aside and link this device again.'),
    )
  }
}

/** Opens the backend, and makes a new directory ready. A newer format is refused before anything is touched. */
export function openFormatted(
  directory: Directory,
  pool: FilePool,
  space: Space,
  log: Log,
): { backend: GuardedBackend; flushed: Position } {
  const names = directory.list()
  const newest = checkFormat(names, directory.label)
  let opened: Backend | undefined
  try {
    const raw = (opened = openUpgraded(directory, log))
    const backend = (opened = new GuardedBackend(directory, raw, pool, space, log))
    const flushed = readPosition(backend) ?? initialise(backend, names)
    if (newest === 0) {
      directory.create(MARKER).close()
      directory.fsyncSync()
    }
    return { backend, flushed }
  } catch (error) {
    opened?.close().catch(() => undefined)
    throw error instanceof DatabaseDamage
      ? new UnusableDatabase(directory.label, names, error.finding)
      : error
  }
}

function initialise(backend: Backend, names: string[]): Position {
  // If a used home has lost its database, a new one must not be made: all stored content would look like garbage.
  if (names.some((name) => /^(format|segment|journal)-/.test(name)))
    throw new DatabaseDamage('it is missing or empty')
  const position = { generation: 0, sequence: 0 }
  backend.writeSync(encodeChanges([positionChange(position)]))
  return position
}
