import type { Environment } from '../base/environment.js'
import { ContentStore } from '../content/content-store.js'
import type { Cutter } from '../content/cutter.js'
import { Segments } from '../content/segments.js'
import type { Storage } from '../content/storage.js'
import type { Disk } from '../db/disk.js'
import { FilePool } from '../db/file-pool.js'
import { checkFormat } from '../db/format-marker.js'
import { JournaledDatabase } from '../db/journaled-database.js'
import { LOST_RECORDS } from '../db/recovery-copy.js'
import { keptAside } from '../db/recovery.js'
import { Space } from '../db/space.js'
import { WritePath } from '../db/write-path.js'
import { openFormatted } from './open-database.js'
import { markingFirst } from './upgrade/checksums.js'

/** Opens or creates a device's storage, and recovers from whatever ended the last run. */
export function openStorage(disk: Disk, env: Environment, cutter?: Cutter): Storage {
  const directory = markingFirst(disk.attach())
  checkFormat(directory.list(), directory.label)
  const pool = new FilePool(directory)
  const space = new Space(directory, env.clock)
  const { backend, flushed } = openFormatted(directory, pool, space, env.log)
  const writePath = new WritePath(directory, backend, pool, env, flushed)
  const database = new JournaledDatabase(writePath, env.log)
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
