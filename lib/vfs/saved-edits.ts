import type { Snapshot } from '../model/branches.js'
import type { Database, Table } from '../storage/database.js'

/** All that is needed to publish a draft after a crash. */
export interface SavedEdit {
  readonly draft: number
  /** Absent once the file is unlinked. */
  readonly inode?: number
  readonly base: Snapshot
  readonly mtime: bigint
  readonly ctime: number
  readonly whole: boolean
  /** The draft is a rewrite that the disk cut short, of this version. It does not replace that. */
  readonly torn?: Snapshot
  /** A torn draft that was written to afterwards, and so goes into history. */
  readonly continued?: boolean
}

export function savedEdits(database: Database): Table<SavedEdit> {
  return database.table('edits')
}
