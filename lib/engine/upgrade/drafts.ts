import { scan } from '../../db/database.js'
import { savedEdits, type SavedEdit } from '../../files/edits.js'
import type { SeenBody } from '../../model/branches.js'
import type { Replica } from '../../tree/replica.js'

/** An edit as format 1 saved it. */
interface OldEdit extends SavedEdit {
  /** Whether the draft's base was on this device. The present format names its store. */
  readonly whole?: boolean
  /** The version that a failed rewrite had replaced. */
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
