import { count } from '../../base/count.js'
import type { Storage } from '../../content/storage.js'
import type { Integrity } from '../../db/guarded-backend.js'
import { LOST_RECORDS } from '../../db/recovery-copy.js'
import type { Settings } from '../../tree/settings.js'

/** The disk counts as full when it has no room for the largest write that the kernel makes. */
const FULL_BYTES = 1024 * 1024

export function journalProblem(name: string): string {
  return (
    'A journal was damaged, and the last changes before a restart may be missing. ' +
    `Check your latest work, then delete data/${name} in the home.`
  )
}

export const LOST_PROBLEM =
  'Some records were lost when the database was rebuilt, so files or their latest changes may be missing. ' +
  `No disk space is freed until you have checked your files and deleted data/${LOST_RECORDS} in the home.`

export function databaseProblem(finding: string): string {
  return (
    `The database is damaged (${finding}), and could not be mended while in use. ` +
    'Make sure that its disk has room, unmount, and run `bbfs fsck --repair`.'
  )
}

function databaseProblems({ damage, mended, hasCopy }: Integrity): string[] {
  if (damage) return [databaseProblem(damage)]
  const problems: string[] = []
  if (mended.length > 0)
    problems.push('The database was damaged, and has been mended. Check the disk, and run `bbfs fsck`.')
  if (!hasCopy)
    problems.push(
      'The recovery copy of the database is not whole. Make sure that its disk has room, and run `bbfs fsck --repair`.',
    )
  return problems
}

/** What `status` has to say of the disk that holds the home. */
export function diskProblems(storage: Storage, settings: Settings): string[] {
  const failure = storage.failure()
  return [
    ...(failure ? [failure.message] : []),
    ...(storage.space().freeBytes < FULL_BYTES ? [fullDisk(settings.get('history-days'))] : []),
    ...storage.damagedJournals().map(journalProblem),
    ...databaseProblems(storage.integrity),
    ...(storage.lostRecords() ? [LOST_PROBLEM] : []),
  ]
}

function fullDisk(days: number): string {
  const full =
    'The disk that holds the home is full, so no file can be written or fetched. ' +
    'Make room on it, or see `bbfs evict`.'
  if (days === 0) return full
  return (
    `${full} Deleted files and old versions keep their space for ${count(days, 'day')}: to drop them all ` +
    `from this device now, run \`bbfs config history-days 0\`, then \`bbfs config history-days ${days}\`.`
  )
}
