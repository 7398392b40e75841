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
  space(): DiskSpace
  /** Makes everything durable and lets go of the files. */
  close(): Promise<void>
}
