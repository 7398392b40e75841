import type { Fetch } from '../content/content-store.js'
import { FileError } from '../model/errors.js'
import type { Replica } from '../replica/replica.js'
import { scan } from '../storage/database.js'
import { savedEdits, type SavedEdit } from '../vfs/saved-edits.js'

export const NO_FETCH: Fetch = () => Promise.reject(new FileError('EIO', 'No other device was asked'))

/** The drafts that are yet to become versions, by their files' inode numbers. */
export function unpublished({ database }: Replica): Map<number, SavedEdit> {
  return new Map(
    [...scan(savedEdits(database))].flatMap(([, edit]) =>
      edit.inode === undefined || edit.failed ? [] : [[edit.inode, edit]],
    ),
  )
}
