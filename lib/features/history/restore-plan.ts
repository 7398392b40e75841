/** Works out what a restore is to bring back, as a tree of items. Nothing here writes. */
import { must } from '../../base/assert.js'
import { keyOf } from '../../log/keys.js'
import { bodyKey, branchesOf, type Branch } from '../../model/branches.js'
import { descend, type Descent } from '../../model/descent.js'
import type { Name } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { isTrashed } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import { placeOf } from '../../tree/editor.js'
import { deletedIn, deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { deletedBranches, type PastObject, type PastTree } from './past.js'

type Parts = Uses<'objects' | 'history' | 'entries'>

export interface RestoreItem {
  readonly row: Row
  readonly name: Name
  readonly mode?: number | undefined
  /** The branches that the file is to have, and no others. Empty for a folder. */
  readonly branches: readonly Version<Body>[]
  /** If set, only one branch is replaced: the one with the key `view`, or else the one at the plain name. */
  readonly oneBranch?: { readonly view: string | undefined }
  /** The item comes from the trash. If another file has taken its name since, that file is not replaced. */
  readonly deleted?: boolean
  children(): RestoreItem[]
}

/** Deletions in a folder that follow each other within this time are taken for one run, as of `rm -r`. */
const ONE_DELETION_MS = 10_000

export function itemFromPast(tree: PastTree, { row, name, mode, branches }: PastObject): RestoreItem {
  const children = (): RestoreItem[] => tree.children(row).map((child) => itemFromPast(tree, child))
  return { row, name, mode, branches: versionsOf(branches), children }
}

function versionsOf(branches: readonly Branch[]): Version<Body>[] {
  return branches.map(({ version }) => version)
}

/**
 * The item for a deleted object, with what was deleted in the same run. With `live`, `row` is a folder that is
 * still in the tree, and its children are the latest run of deletions in it.
 */
export function itemFromTrash(
  replica: Parts,
  row: Row,
  live: boolean,
  began = new Map<string, number>(),
): RestoreItem {
  const { objects, entries } = replica
  const children = (): RestoreItem[] => {
    const inner = objects.inner(row)
    const names = new Set<Name>()
    const items = [...objects.children(inner)]
      .filter((it) => isFolder(it) && isTrashed(placeOf(it)))
      .map((it) => itemFromTrash(replica, it, true, began))
    let runStart = live ? undefined : deletionOf(replica, row)?.time
    for (const child of deletedIn(replica, row)) {
      const { time, value } = must(deletionOf(replica, child), 'an object in the trash has a deletion')
      const { name } = must(value.from, 'a deletion names the place that it left')
      if (runStart !== undefined && runStart - time > ONE_DELETION_MS) break
      if (names.has(name)) continue
      names.add(name)
      runStart = Math.min(runStart ?? time, descend(deletionBegan(replica, child, began)))
      if (!entries.find(inner, name)) items.push(itemFromTrash(replica, child, false, began))
    }
    return withViews(replica, items)
  }
  const branches = versionsOf(deletedBranches(replica, row))
  return { row, name: entries.knownName(row), branches, deleted: true, children }
}

/**
 * Brings back conflicts whole. `rm -r` deletes a file in conflict and its views one by one. A view that is deleted
 * after the file has become a file of its own by then, and deleting one before the file resolves the conflict. In
 * both cases this gives the branch back to the file.
 */
function withViews(replica: Parts, items: RestoreItem[]): RestoreItem[] {
  const run = new Set(items.map(({ row }) => keyOf(row)))
  const contents = new Set(items.flatMap(({ branches }) => branches.map(({ value }) => bodyKey(value))))
  const rejoined = new Set<string>()
  const rejoins = (file: Row, branch: Branch): boolean => {
    const isSame = run.has(keyOf(file)) && branchesOf(file.state).every(({ key }) => key === branch.key)
    if (isSame) rejoined.add(keyOf(file))
    return isSame
  }
  return items
    .map((item) => {
      // Renaming a view also drops its branch. That one comes back as the file that it became, not as a branch.
      const dropped = droppedJustBefore(replica, item.row).filter(
        ({ value }) => !contents.has(bodyKey(value)),
      )
      return { ...item, branches: [...versionsOf(deletedBranches(replica, item.row, rejoins)), ...dropped] }
    })
    .filter(({ row }) => !rejoined.has(keyOf(row)))
}

/** The branches that a deleted file lost in its last seconds, each once. */
function droppedJustBefore(replica: Parts, row: Row): Version<Body>[] {
  const deleted = deletionOf(replica, row)?.time ?? Infinity
  const isRecent = ({ restated }: Version<Body>): boolean =>
    restated !== undefined && deleted - restated <= ONE_DELETION_MS
  const resolutions = new Set(row.state.body?.heads.filter(isRecent))
  const versions = resolutions.size > 0 ? replica.history.bodies(row) : []
  const dropped = new Map<string, Version<Body>>()
  for (const { follows, value } of resolutions) {
    const replaced = versions.filter(({ dot }) => follows.includes(dot))
    if (!replaced.some((version) => bodyKey(version.value) === bodyKey(value))) continue
    for (const version of replaced) {
      if (bodyKey(version.value) !== bodyKey(value)) dropped.set(bodyKey(version.value), version)
      else if (isRecent(version)) resolutions.add(version)
    }
  }
  return [...dropped.values()]
}

/**
 * When the deletion of an object began. `rm -r` empties a folder before it deletes it, and that time must not look
 * like a pause in the run. `known` caches the answers for folders.
 */
function* deletionBegan(replica: Parts, row: Row, known: Map<string, number>): Descent<number> {
  const earlier = known.get(keyOf(row))
  if (earlier !== undefined) return earlier
  let runStart = deletionOf(replica, row)?.time ?? 0
  for (const child of isFolder(row) ? deletedIn(replica, row) : []) {
    if (runStart - (deletionOf(replica, child)?.time ?? 0) > ONE_DELETION_MS) break
    runStart = Math.min(runStart, yield deletionBegan(replica, child, known))
  }
  if (isFolder(row)) known.set(keyOf(row), runStart)
  return runStart
}
