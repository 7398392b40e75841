import type { Deleted } from '../daemon/api.js'
import { pathText } from '../device/wording.js'
import type { Place } from '../model/object.js'
import { compare, type Version } from '../model/register.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, type Row } from '../replica/rows.js'
import { authorship } from './labels.js'
import { deletedBranches, deletionOf } from './past.js'

/** Newest first. */
export function listTrash(replica: Replica): Deleted[] {
  return [...replica.history.trashed()]
    .flatMap((row) => {
      const deletion = deletionOf(replica, row)
      const path = deletion && replica.entries.pathOf(row)
      return deletion && path ? { path: pathText(path), ...deletionInfo(replica, row, deletion) } : []
    })
    .sort((a, b) => compare(b.time, a.time) || compare(a.path, b.path))
}

export function deletionInfo(replica: Replica, row: Row, deletion: Version<Place>): Omit<Deleted, 'path'> {
  const size = deletedBranches(replica, row)[0]?.version.value.content.size ?? 0
  return { ...authorship(replica, deletion), folder: isFolder(row), size }
}
