import { branchesOf } from '../model/branches.js'
import { recordsIn, type Commit } from '../model/commit.js'
import { kindOf, MAX_NAME_BYTES, ROOT, type DeviceId, type Name, type ObjectId } from '../model/ids.js'
import type { Dot } from '../model/version-vector.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, storeKey, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import type { Vfs } from '../vfs/vfs.js'

const SUFFIX = ' (kept)'

/** The versions of content that a device put in these commits. */
export function writtenIn(commits: Iterable<Commit>, device: DeviceId): Set<Dot> {
  const written = new Set<Dot>()
  for (const commit of commits) {
    const records = commit.author === device ? recordsIn(commit) : []
    for (const record of records) if (record.type === 'body') written.add(record.version.dot)
  }
  return written
}

/**
 * Before a store is cleared from this device: copies what only this device has into a folder of the user's own,
 * beside the shared one. That is each file with a version in `undelivered`, and each local-only file.
 */
export function rescue(
  replica: Replica,
  vfs: Vfs,
  store: Store,
  undelivered: ReadonlySet<Dot> | 'all',
): void {
  const { objects, editor, entries } = replica
  const copies = new Map<ObjectId, Row>()
  const create = (row: Row, folder: Row, name: Name, parts: Parameters<typeof editor.create>[3]): Row => {
    const body = parts.body && { ...parts.body, whole: false }
    const local = row.local && { special: row.local.special }
    // What was ignored may be secret, so it stays local here too.
    return editor.create(
      kindOf(row.id),
      folder,
      entries.unusedName(folder, name),
      { ...parts, body },
      { local },
    )
  }
  const copyOfFolder = (row: Row): Row => {
    let copy = copies.get(row.id)
    if (copy) return copy
    const parent = objects.parentOf(row.id === ROOT ? objects.outer(row) : row)
    const name = entries.nameOf(objects.outer(row)) ?? ('Shared' as Name)
    if (row.id === ROOT) {
      const beside =
        parent?.slot && replica.holdings.presenceOf(parent) !== 'expelled' ? parent : objects.rootFolder()
      copy = create(
        row,
        beside,
        (name.slice(0, MAX_NAME_BYTES - 16) + SUFFIX) as Name,
        vfs.locals.partsOf(row),
      )
    } else
      copy = create(
        row,
        copyOfFolder(parent ?? objects.rootFolder(store.number)),
        name,
        vfs.locals.partsOf(row),
      )
    copies.set(row.id, copy)
    return copy
  }

  for (const row of objects.all(storeKey(store.number))) {
    if (isFolder(row) || !row.slot) continue
    for (const branch of branchesOf(row.state)) {
      const wanted =
        undelivered === 'all'
          ? !row.local
          : row.local || branch.versions.some(({ dot }) => undelivered.has(dot))
      if (!wanted) continue
      const folder = copyOfFolder(objects.parentOf(row) ?? objects.rootFolder(store.number))
      const copy = create(row, folder, row.slot.name, editor.copyOf(row, branch))
      if (copy.local && vfs.locals.isNew(row)) vfs.locals.consider(copy)
    }
  }
}
