import type { Cutter } from '../content/cutter.js'
import { LocalContentStore } from '../content/local-content-store.js'
import { Segments } from '../content/segments.js'
import type { Environment } from '../model/environment.js'
import { markingFirst } from '../upgrade/checksums.js'
import type { Disk } from './disk.js'
import { FilePool } from './file-pool.js'
import { checkFormat } from './format-marker.js'
import { openFormatted } from './format.js'
import { JournaledDatabase } from './journaled-database.js'
import { Overlay } from './overlay.js'
import { keptAside } from './recovery.js'
import { LOST_RECORDS } from './rescue.js'
import { Space } from './space.js'
import type { Storage } from './storage.js'
import { WritePath } from './write-path.js'

/** Opens or creates a device's storage, and recovers from whatever ended the last run. */
export function openStorage(disk: Disk, env: Environment, cutter?: Cutter): Storage {
  const directory = markingFirst(disk.attach())
  checkFormat(directory.list(), directory.label)
  const pool = new FilePool(directory)
  const space = new Space(directory, env.clock)
  const { backend, checkpoint } = openFormatted(directory, pool, space, env.log)
  const overlay = new Overlay(backend)
  const writePath = new WritePath(directory, backend, overlay, pool, env, checkpoint)
  const database = new JournaledDatabase(overlay, writePath, env.log)
  const segments = new Segments(directory, pool, space, database)
  const lostRecords = (): boolean => directory.list().includes(LOST_RECORDS)
  const audit = (): Iterable<void> | undefined => (lostRecords() ? undefined : backend.audit())
  const contents = new LocalContentStore(database, segments, audit, env, cutter)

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
