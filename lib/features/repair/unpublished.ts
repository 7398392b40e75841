import { FileError } from '../../base/errors.js'
import type { Fetch } from '../../content/content-store.js'
import { scan } from '../../db/database.js'
import { savedEdits, type SavedEdit } from '../../files/saved-edits.js'
import type { Replica } from '../../tree/replica.js'

export const NO_FETCH: Fetch = () => Promise.reject(new FileError('EIO', 'No other device was asked'))

/** The drafts that are yet to become versions, by their files' inode numbers. */
export function unpublished({ database }: Replica): Map<number, SavedEdit> {
  return new Map(
    [...scan(savedEdits(database))].flatMap(([, edit]) =>
      edit.inode === undefined || edit.failed ? [] : [[edit.inode, edit]],
    ),
  )
}
