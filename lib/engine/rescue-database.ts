import type { Directory, RawBackend } from '../db/disk.js'
import { FilePool } from '../db/file-pool.js'
import { refill, unlessDamaged } from '../db/rebuild.js'
import { LOST_RECORDS, RecoveryCopy } from '../db/recovery-copy.js'
import { openUpgraded } from './upgrade/checksums.js'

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
