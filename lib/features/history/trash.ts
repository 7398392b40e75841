import { pathText } from '../../model/ids.js'
import type { Place } from '../../model/object.js'
import { compare, type Version } from '../../model/register.js'
import { deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { authorship } from './labels.js'
import { deletedBranches } from './past.js'

type Parts = Uses<'identity' | 'objects' | 'history' | 'entries'>

export interface Deleted {
  path: string
  device: string
  user: string
  time: string
  folder: boolean
  size: number
}

/** Newest first. */
export function listTrash(replica: Parts): Deleted[] {
  return [...replica.history.trashed()]
    .flatMap((row) => {
      const deletion = deletionOf(replica, row)
      const path = deletion && replica.entries.pathOf(row)
      return deletion && path ? { path: pathText(path), ...deletionInfo(replica, row, deletion) } : []
    })
    .sort((a, b) => compare(b.time, a.time) || compare(a.path, b.path))
}

export function deletionInfo(replica: Parts, row: Row, deletion: Version<Place>): Omit<Deleted, 'path'> {
  const size = deletedBranches(replica, row)[0]?.version.value.content.size ?? 0
  return { ...authorship(replica, deletion), folder: isFolder(row), size }
}
