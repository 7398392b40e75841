import type { Database, Table } from '../db/database.js'
import type { SeenBody } from '../model/branches.js'
import type { Edit } from './nodes.js'

/** All that is needed to publish a draft after a crash. */
export interface SavedEdit extends Omit<Edit, 'draft' | 'rewrite'> {
  readonly draft: number
  /** Absent once the user has deleted the file. */
  readonly inode?: number
  readonly base: SeenBody
  /** The draft is a rewrite in which a write failed, so it does not replace the file. */
  readonly failed?: boolean
}

export function savedEdits(database: Database): Table<SavedEdit> {
  return database.table('edits')
}
