import type { ContentStore } from '../content/content-store.js'
import type { Database } from './database.js'

export interface DiskSpace {
  readonly totalBytes: number
  readonly freeBytes: number
}

/** The checks of the database and of its recovery copy. Each generator yields wherever its caller may pause. */
export interface Integrity {
  /** The damage that was found in the database and mended. Whoever reports it to the user empties this list. */
  readonly mended: string[]
  /** The damage that was found and could not be mended. */
  readonly damage: string | undefined
  /** Whether the recovery copy is complete and, as far as is known, sound. */
  readonly hasCopy: boolean
  readonly copyIsDamaged: boolean
  /** Checks every record, and that none is missing. Throws DatabaseDamage for what it cannot mend. */
  audit(): Iterable<void>
  /** Reads the whole recovery copy. If it is damaged, `hasCopy` turns false. */
  auditCopy(): Iterable<void>
  /** Completes the recovery copy, if the disk has room. */
  renewCopy(): Iterable<void>
  /** Writes back the records that are mended only in memory. */
  saveMended(): void
}

/** All that one device keeps. */
export interface Storage {
  readonly database: Database
  readonly contents: ContentStore
  readonly integrity: Integrity
  /** `freeBytes` leaves out the reserve that content may not use. */
  space(): DiskSpace
  /** Names of the journals that were found damaged and kept aside. Transactions in them may have been lost. */
  damagedJournals(): string[]
  /** Whether a rebuild of the database has lost records. No content is freed until the user accepts that. */
  lostRecords(): boolean
  /** Why nothing more is written, once a flush has failed. */
  failure(): Error | undefined
  /** Makes everything durable and lets go of the files. */
  close(): Promise<void>
}
