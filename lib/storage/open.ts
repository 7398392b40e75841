import type { Cutter } from '../content/cutter.js'
import { LocalContentStore } from '../content/local-content-store.js'
import { Segments } from '../content/segments.js'
import type { Environment } from '../model/environment.js'
import type { Disk } from './disk.js'
import { FilePool } from './file-pool.js'
import { openFormatted } from './format.js'
import { JournaledDatabase } from './journaled-database.js'
import { Overlay } from './overlay.js'
import { keptAside } from './recovery.js'
import { Space } from './space.js'
import type { Storage } from './storage.js'
import { WritePath } from './write-path.js'

/** Opens or creates a device's storage, and recovers from whatever ended the last run. */
export function openStorage(disk: Disk, env: Environment, cutter?: Cutter): Storage {
  const directory = disk.attach()
  const { backend, checkpoint } = openFormatted(directory)
  const pool = new FilePool(directory)
  const overlay = new Overlay(backend)
  const writePath = new WritePath(directory, backend, overlay, pool, env, checkpoint)
  const database = new JournaledDatabase(overlay, writePath, env.log)
  const space = new Space(directory, env.clock)
  const segments = new Segments(directory, pool, space, database)
  const contents = new LocalContentStore(database, segments, env, cutter)

  if (writePath.recovering) segments.distrustRecent()
  try {
    writePath.settle()
  } catch (error) {
    env.log.warn('Recovered changes could not be saved yet. Reading works; each write will try again', error)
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
    space: () => space.report(),
    damagedJournals: () => keptAside(directory),
    failure: () => pool.failure,
    close: () => (closing ??= close()),
  }
}
