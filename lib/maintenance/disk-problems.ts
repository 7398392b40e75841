import type { Settings } from '../device/settings.js'
import { count } from '../model/count.js'
import type { Storage } from '../storage/storage.js'

/** The most that the kernel writes at once. */
const FULL_BYTES = 1024 * 1024

export function journalProblem(name: string): string {
  return (
    'A journal was damaged, and the last changes before a restart may be missing. ' +
    `Check your latest work, then delete data/${name} in the home.`
  )
}

/** What `status` has to say of the disk that holds the home. */
export function diskProblems(storage: Storage, settings: Settings): string[] {
  const failure = storage.failure()
  return [
    ...(failure ? [failure.message] : []),
    ...(storage.space().freeBytes < FULL_BYTES ? [fullDisk(settings.get('history-days'))] : []),
    ...storage.damagedJournals().map(journalProblem),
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
