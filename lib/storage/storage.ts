import type { ContentStore } from '../content/content-store.js'
import type { Database } from './database.js'

export interface DiskSpace {
  readonly totalBytes: number
  readonly freeBytes: number
}

/** All that one device keeps. */
export interface Storage {
  readonly database: Database
  readonly contents: ContentStore
  /** `freeBytes` leaves out the reserve that content may not use. */
  space(): DiskSpace
  /** Names of the journals that were found damaged and kept aside. Transactions in them may have been lost. */
  damagedJournals(): string[]
  /** Why nothing more is written, once a flush has failed. */
  failure(): Error | undefined
  /** Makes everything durable and lets go of the files. */
  close(): Promise<void>
}
