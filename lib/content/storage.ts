import type { Database } from '../db/database.js'
import type { DiskSpace } from '../db/disk.js'
import type { Integrity } from '../db/guarded-backend.js'
import type { ContentStore } from './content-store.js'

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
  /** Why nothing more is written, once an fsync has failed. */
  failure(): Error | undefined
  /** Makes everything durable and lets go of the files. */
  close(): Promise<void>
}
