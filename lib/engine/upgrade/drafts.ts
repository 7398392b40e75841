import { scan } from '../../db/database.js'
import { savedEdits, type SavedEdit } from '../../files/saved-edits.js'
import type { SeenBody } from '../../model/branches.js'
import type { Replica } from '../../tree/replica.js'

/** Format 1 said whether a draft's base was here and not in which store, and kept the version that a failed rewrite replaced. */
interface OldEdit extends SavedEdit {
  readonly whole?: boolean
  readonly torn?: SeenBody
}

export function upgradeDrafts({ database, objects }: Replica): void {
  const edits = savedEdits(database)
  for (const [key, { whole, torn, ...edit }] of scan<OldEdit>(edits)) {
    if (whole === undefined) continue
    const row = edit.inode === undefined ? undefined : objects.byInode(edit.inode)
    const store = whole ? row?.store : undefined
    database.transact(() => edits.put(key, { ...edit, store, local: row && !!row.local, failed: !!torn }))
  }
}
