// Checks all of the database in the folder that is its argument, and prints what is wrong with it, if anything.
import { realEnvironment } from '../daemon/environment.js'
import { messageOf } from '../model/errors.js'
import { STATE_KEY, stateIn } from '../storage/copy-state.js'
import { isShortage } from '../storage/disk.js'
import { UnusableDatabase } from '../storage/format.js'
import { openStorage } from '../storage/open.js'
import { openReadOnlyDisk } from '../storage/read-only-disk.js'
import { checkTally, tallyAll } from '../storage/rebuild.js'
import { DatabaseDamage } from '../storage/records.js'
import { openUpgraded } from '../upgrade/checksums.js'

try {
  const disk = openReadOnlyDisk(process.argv[2] ?? '')
  const backend = openUpgraded(disk.attach())
  checkTally(tallyAll(backend), stateIn(backend.get(STATE_KEY))?.tally)
  await backend.close()
  await openStorage(disk, realEnvironment({ info: () => undefined, warn: () => undefined })).close()
} catch (error) {
  if (isShortage(error)) throw error
  const isDamage = error instanceof DatabaseDamage || error instanceof UnusableDatabase
  process.stdout.write(isDamage ? error.finding : messageOf(error))
  process.exitCode = 1
}
