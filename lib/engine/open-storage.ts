import type { Environment, Log } from '../base/environment.js'
import { UserError } from '../base/errors.js'
import { ContentStore } from '../content/content-store.js'
import type { Cutter } from '../content/cutter.js'
import { Segments } from '../content/segments.js'
import type { Storage } from '../content/storage.js'
import { encodeChanges } from '../db/changes.js'
import type { Backend, Directory, Disk, RawBackend } from '../db/disk.js'
import { FilePool } from '../db/file-pool.js'
import { checkFormat, MARKER } from '../db/format-marker.js'
import { GuardedBackend } from '../db/guarded-backend.js'
import { JournaledDatabase } from '../db/journaled-database.js'
import { positionChange, readPosition, type Position } from '../db/position.js'
import { refill, unlessDamaged } from '../db/rebuild.js'
import { DatabaseDamage } from '../db/records.js'
import { hasCopyFiles, LOST_RECORDS, RecoveryCopy } from '../db/recovery-copy.js'
import { keptAside } from '../db/recovery.js'
import { Space } from '../db/space.js'
import { WritePath } from '../db/write-path.js'
import { markingFirst, openUpgraded } from './upgrade/checksums.js'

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

/** Opens or creates a device's storage, and recovers from whatever ended the last run. */
export function openStorage(disk: Disk, env: Environment, cutter?: Cutter): Storage {
  const directory = markingFirst(disk.attach())
  // A newer format is refused before anything is touched.
  checkFormat(directory.list(), directory.label)
  const pool = new FilePool(directory)
  const space = new Space(directory, env.clock)
  const { backend, flushed } = openFormatted(directory, pool, space, env.log)
  const writePath = new WritePath(directory, backend, pool, env, flushed)
  const database = new JournaledDatabase(writePath, env.log)
  backend.rebuilt.on(() => database.forgetReads())
  const segments = new Segments(directory, pool, space, database)
  const lostRecords = (): boolean => directory.list().includes(LOST_RECORDS)
  const audit = (): Iterable<void> | undefined => (lostRecords() ? undefined : backend.audit())
  const contents = new ContentStore(database, segments, audit, env, cutter)

  if (writePath.recovering) segments.distrustRecent()
  try {
    writePath.settle()
  } catch (error) {
    env.log.warn('Recovered changes could not be saved yet. Reading works; each write will try again', error)
  }
  try {
    if (!directory.readOnly) Array.from(backend.renewCopy())
  } catch (error) {
    env.log.warn('The recovery copy of the database could not be completed yet', error)
  }

  async function close(): Promise<void> {
    contents.close()
    try {
      await writePath.close()
    } finally {
      pool.close()
      await backend.close()
    }
  }

  let closing: Promise<void> | undefined
  return {
    database,
    contents,
    integrity: backend,
    lostRecords,
    space: () => space.report(),
    damagedJournals: () => keptAside(directory),
    failure: () => pool.failure,
    close: () => (closing ??= close()),
  }
}

/** Opens the backend, and makes a new directory ready. */
function openFormatted(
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

/**
 * Rebuilds the database of a directory that is not open, with as many records as can be found. Returns whether that
 * is all of them. `oldIsReadable` says that reading the present database will not crash this process. If records
 * are missing, `beforeLoss` is called before the old database is replaced, and may throw to prevent that.
 */
export function rescueDatabase(
  directory: Directory,
  oldIsReadable: boolean,
  beforeLoss: (rebuilt: RawBackend) => void,
): boolean {
  const pool = new FilePool(directory)
  const copy = new RecoveryCopy(directory, pool)
  const old = oldIsReadable ? unlessDamaged(() => openUpgraded(directory)) : undefined
  let exact = false
  try {
    copy.fsyncLast()
    const rebuilt = directory.rebuildBackend((fresh) => {
      exact = refill(fresh, copy, old)
      if (!exact) beforeLoss(fresh)
      if (exact || directory.list().includes(LOST_RECORDS)) return
      directory.create(LOST_RECORDS).close()
      directory.fsyncSync()
    })
    rebuilt.close().catch(() => undefined)
  } finally {
    old?.close().catch(() => undefined)
  }
  return exact
}
