import { readWhole, type Directory } from './disk.js'
import { bootTag, EntryKind, parseJournalName, readEntries, type Entry } from './journal-format.js'
import type { Position } from './position.js'

export interface Recovery {
  /** To apply on top of the last flush, in order. */
  readonly transactions: readonly Entry[]
  /** Where that leads. */
  readonly position: Position
  /** Journal files that the last flush does not cover. */
  readonly live: readonly string[]
  /** Journal files that it does. */
  readonly stale: readonly string[]
  /** Whether transactions that should have survived are not among `transactions`. */
  readonly damaged: boolean
  /** Sound transactions that are left out. */
  readonly dropped: number
}

const KEPT_PREFIX = 'damaged-'

/** Decides what to replay, and writes nothing. All live journals come from one run. */
export function planRecovery(directory: Directory, flushed: Position): Recovery {
  const journals = directory
    .list()
    .flatMap((name) => parseJournalName(name) ?? [])
    .sort((a, b) => a.generation - b.generation)
  const live = journals.filter(({ generation }) => generation > flushed.generation)
  const decoded = live.map(({ name }) => readEntries(directory, name))
  const entries = decoded.flatMap((journal) => journal.entries)
  const ofKind = (kind: EntryKind): Entry[] => entries.filter((entry) => entry.kind === kind)
  const reach = (some: Entry[]): number => some.reduce((most, entry) => Math.max(most, entry.sequence), 0)

  const written = ofKind(EntryKind.transaction)
  const fsyncFailed = ofKind(EntryKind.fsyncFailed).length > 0
  const sameBoot = live.every(({ boot }) => boot === bootTag(directory.bootId))
  // After a reboot or a failed fsync, a transaction may name content that never reached the disk.
  const trusted = sameBoot && !fsyncFailed ? Infinity : reach(ofKind(EntryKind.contentSynced))
  const transactions: Entry[] = []
  let { sequence } = flushed
  for (const entry of written) {
    if (entry.sequence !== sequence + 1 || entry.sequence > trusted) break
    transactions.push(entry)
    sequence++
  }
  const owed = reach(sameBoot || fsyncFailed ? entries : ofKind(EntryKind.journalSynced))
  return {
    transactions,
    position: { generation: live.at(-1)?.generation ?? flushed.generation, sequence },
    live: live.map(({ name }) => name),
    stale: journals.filter((journal) => !live.includes(journal)).map(({ name }) => name),
    damaged: owed > sequence || (sameBoot && decoded.some((journal) => journal.faulty)),
    dropped: written.length - transactions.length,
  }
}

/** Copies rather than renames: until a flush holds its sound part, the journal is still needed. */
export function keepAside(directory: Directory, name: string): void {
  directory.remove(KEPT_PREFIX + name)
  const copy = directory.create(KEPT_PREFIX + name)
  try {
    copy.append(readWhole(directory, name))
    copy.fsyncSync()
  } finally {
    copy.close()
  }
  directory.fsyncSync()
}

export function keptAside(directory: Directory): string[] {
  return directory.list().filter((name) => name.startsWith(KEPT_PREFIX))
}
