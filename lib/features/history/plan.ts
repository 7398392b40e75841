/** What a restore is to bring back. */
import { keyOf } from '../../log/keys.js'
import { bodyKey, branchesOf, type Branch } from '../../model/branches.js'
import { descend, type Descent } from '../../model/descent.js'
import type { Name } from '../../model/ids.js'
import type { Body, Place, Position } from '../../model/object.js'
import { isTrashed } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import { deletedIn, deletionOf } from '../../tree/deletions.js'
import { placeOf } from '../../tree/editor.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { deletedBranches, type Earlier, type Moment } from './past.js'

export interface Item {
  readonly row: Row
  readonly name: Name
  readonly mode?: number | undefined
  /** A file is the set of its branches, and is to have just these. A folder has none. */
  readonly branches: readonly Version<Body>[]
  /** It replaces one branch and leaves the rest: the one with the key `view`, or else the one at the plain name. */
  readonly oneBranch?: { readonly view: string | undefined }
  /** It comes from the trash, so it replaces nothing: what has taken its name since was never meant. */
  readonly deleted?: boolean
  children(): Item[]
}

/** Deletions in a folder with no longer a gap than this are taken for one `rm -r`. */
const ONE_DELETION_MS = 10_000

export function earlierItem(moment: Moment, { row, name, mode, branches }: Earlier): Item {
  const children = (): Item[] => moment.children(row).map((child) => earlierItem(moment, child))
  return { row, name, mode, branches: versionsOf(branches), children }
}

function versionsOf(branches: readonly Branch[]): Version<Body>[] {
  return branches.map(({ version }) => version)
}

/** A deleted object with what was deleted along with it or, if `live`, a folder with its latest deletions. */
export function deletedItem(
  replica: Replica,
  row: Row,
  live: boolean,
  began = new Map<string, number>(),
): Item {
  const { objects, entries } = replica
  const children = (): Item[] => {
    const inner = objects.inner(row)
    const names = new Set<Name>()
    const items = [...objects.children(inner)]
      .filter((it) => isFolder(it) && isTrashed(placeOf(it)))
      .map((it) => deletedItem(replica, it, true, began))
    let edge = live ? undefined : deletionOf(replica, row)?.time
    for (const child of deletedIn(replica, row)) {
      const { time, value } = deletionOf(replica, child) as Version<Place>
      const { name } = value.from as Position
      if (edge !== undefined && edge - time > ONE_DELETION_MS) break
      if (names.has(name)) continue
      names.add(name)
      edge = Math.min(edge ?? time, descend(deletionBegan(replica, child, began)))
      if (!entries.find(inner, name)) items.push(deletedItem(replica, child, false, began))
    }
    return withViews(replica, items)
  }
  const branches = versionsOf(deletedBranches(replica, row))
  return { row, name: entries.nameOf(row) as Name, branches, deleted: true, children }
}

/**
 * Gives each file in a run of deletions the branches whose views were deleted in that run. A view that went after
 * the plain name had become a file by then, and one that went before it left a resolved conflict.
 */
function withViews(replica: Replica, items: Item[]): Item[] {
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
      // A view that was renamed has left a resolved conflict too, and comes back as the file that it became.
      const dropped = droppedJustBefore(replica, item.row).filter(
        ({ value }) => !contents.has(bodyKey(value)),
      )
      return { ...item, branches: [...versionsOf(deletedBranches(replica, item.row, rejoins)), ...dropped] }
    })
    .filter(({ row }) => !rejoined.has(keyOf(row)))
}

/** The branches that a deleted file lost in its last seconds, each once. */
function droppedJustBefore(replica: Replica, row: Row): Version<Body>[] {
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

/** Emptying a large subfolder takes time, which is no gap. `known` has the folders worked out so far. */
function* deletionBegan(replica: Replica, row: Row, known: Map<string, number>): Descent<number> {
  const earlier = known.get(keyOf(row))
  if (earlier !== undefined) return earlier
  let edge = deletionOf(replica, row)?.time ?? 0
  for (const child of isFolder(row) ? deletedIn(replica, row) : []) {
    if (edge - (deletionOf(replica, child)?.time ?? 0) > ONE_DELETION_MS) break
    edge = Math.min(edge, yield deletionBegan(replica, child, known))
  }
  if (isFolder(row)) known.set(keyOf(row), edge)
  return edge
}
