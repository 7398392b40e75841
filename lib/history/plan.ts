/** What a restore is to bring back. */
import { descend, type Descent } from '../model/descent.js'
import type { Name } from '../model/ids.js'
import type { Body, Place, Position } from '../model/object.js'
import { isTrashed } from '../model/places.js'
import type { Version } from '../model/register.js'
import { placeOf } from '../replica/editor.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, keyOf, type Row } from '../replica/rows.js'
import { deletedIn, deletionOf, latestBranch, type Earlier, type Moment } from './past.js'

export interface Item {
  readonly row: Row
  readonly name: Name
  readonly mode?: number | undefined
  readonly body: Body | undefined
  /** The keys of the branches that it had then. A file that still shows one of them is left as it is. */
  readonly branches?: readonly string[]
  /** It comes from the trash, so it replaces nothing: what has taken its name since was never meant. */
  readonly deleted?: boolean
  children(): Item[]
}

/** Deletions in a folder with no longer a gap than this are taken for one `rm -r`. */
const ONE_DELETION_MS = 10_000

export function earlierItem(moment: Moment, { row, name, mode, branch, branches }: Earlier): Item {
  const children = (): Item[] => moment.children(row).map((child) => earlierItem(moment, child))
  return { row, name, mode, body: branch?.version.value, branches, children }
}

/** A deleted object with what was deleted along with it or, if `live`, a folder with its latest deletions. */
export function deletedItem(
  replica: Replica,
  row: Row,
  live: boolean,
  began = new Map<string, number>(),
): Item {
  const { objects, entries } = replica
  const latest = latestBranch(row.state)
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
    return items
  }
  return { row, name: entries.nameOf(row) as Name, body: latest?.version.value, deleted: true, children }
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
