// Checks all of the database in the folder that is its argument, and prints what is wrong with it, if anything.
import { isShortage, messageOf } from '../../base/errors.js'
import { STATE_KEY, stateIn } from '../../db/copy-state.js'
import { openReadOnlyDisk } from '../../db/read-only-disk.js'
import { checkTally, tallyAll } from '../../db/rebuild.js'
import { DatabaseDamage } from '../../db/records.js'
import { openStorage, UnusableDatabase } from '../../engine/open-storage.js'
import { openUpgraded } from '../../engine/upgrade/checksums.js'
import { realEnvironment } from './environment.js'

try {
  const disk = openReadOnlyDisk(process.argv[2] ?? '')
  const backend = openUpgraded(disk.attach())
  checkTally(tallyAll(backend), stateIn(backend.get(STATE_KEY))?.tally)
  await backend.close()
  await openStorage(disk, realEnvironment()).close()
} catch (error) {
  if (isShortage(error)) throw error
  const isDamage = error instanceof DatabaseDamage || error instanceof UnusableDatabase
  process.stdout.write(isDamage ? error.finding : messageOf(error))
  process.exitCode = 1
}
