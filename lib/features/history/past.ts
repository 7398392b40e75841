/** Finding what is deleted, and what was where at an earlier time. */
import { keyOf } from '../../log/keys.js'
import { bodyKey, branchesOf, modeOf, type Branch } from '../../model/branches.js'
import { bitboxName, rankCandidates } from '../../model/clashes.js'
import { breakCycles } from '../../model/cycles.js'
import { kindOf, sha256, type Name, type ObjectId } from '../../model/ids.js'
import { joinStates, type ObjectState, type Place, type Position } from '../../model/object.js'
import { hasUnseenContent, homeOf, isTrashed, winningPlace } from '../../model/places.js'
import { stateOf, type VersionRecord } from '../../model/records.js'
import { changeTime, type Version } from '../../model/register.js'
import { deletedIn, deletionOf, type Past } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, unique, type Row } from '../../tree/rows.js'

type Parts = Uses<'objects' | 'history' | 'entries'>

/** The records of one transaction are dated no further apart than this. */
const ONE_CHANGE_MS = 1000

/** An object as it was at some time. */
export interface PastObject {
  readonly row: Row
  readonly name: Name
  readonly mode: number | undefined
  /** Empty for a folder. */
  readonly branches: readonly Branch[]
}

/** Deleting a file in conflict turns its views into files. This finds the files that one branch became. */
function filesFromView(replica: Parts, row: Row, { key }: Branch): Row[] {
  const { objects, history, entries } = replica
  const [folder, at] = [objects.parentOf(row), objects.positionOf(row)]
  if (!folder || !at) return []
  const isWithDeletion = ({ follows, device, time }: Version<unknown>): boolean =>
    follows.length === 0 &&
    !!row.state.place?.heads.some((it) => it.device === device && Math.abs(it.time - time) < ONE_CHANGE_MS)
  return [row.id, ...(row.aliases ?? [])]
    .map((id) => bitboxName(at.name, key, id))
    .flatMap((name) =>
      [entries.find(folder, name)?.row ?? [], [...history.formerChildren(folder, name)]].flat(),
    )
    .filter((file) => [...history.records(file, 'place')].some(({ version }) => isWithDeletion(version)))
    .filter((file) => history.bodies(file).some(({ value }) => bodyKey(value) === key))
}

/**
 * The branches that went to the trash with a file. A branch that became a file of its own is left out, unless
 * `rejoins` says that this file is to be a branch again.
 */
export function deletedBranches(
  replica: Parts,
  row: Row,
  rejoins: (file: Row, branch: Branch) => boolean = () => false,
): Branch[] {
  const all = branchesOf(row.state)
  if (all.length < 2) return all
  const own = all.filter((branch) => {
    const files = filesFromView(replica, row, branch)
    return files.length === 0 || files.some((file) => rejoins(file, branch))
  })
  return own.length > 0 ? own : all
}

/** All that is at a path or was deleted from it: what is there now first, then the latest deleted. */
export function objectsAt(replica: Parts, path: readonly Name[]): Row[] {
  return walk(replica, path).rows
}

/**
 * Follows a path through present and deleted folders. `rows` is the result of `objectsAt`. `folders` has the folders
 * among those rows, and then the folders that emigrated from that path.
 */
export function walk(replica: Parts, path: readonly Name[]): { rows: Row[]; folders: Row[] } {
  const { objects, entries } = replica
  let rows = [objects.rootFolder()]
  let folders = rows
  for (const name of path) {
    const live = folders.flatMap((folder) => entries.find(objects.inner(folder), name)?.row ?? [])
    rows = [...live, ...folders.flatMap((folder) => deletedIn(replica, folder, name))]
    folders = [
      ...rows.filter(isFolder),
      ...folders.flatMap((folder) => emigratedFolders(replica, folder, name)),
    ]
  }
  return { rows, folders }
}

/** The subfolders that were shared or moved to another store. What had been deleted in them is still in this one. */
export function emigratedFolders(replica: Parts, folder: Row, name?: Name): Row[] {
  const { history, objects } = replica
  const inner = objects.inner(folder)
  return unique(history.formerChildren(inner, name)).filter((row) => {
    if (kindOf(row.id) !== 'folder' || history.trashedSince(row) === undefined) return false
    const at = deletionOf(replica, row) ? undefined : objects.positionOf(row)
    return at?.parent === inner.id && (name === undefined || at.name === name)
  })
}

/** The tree at one moment, by the clocks of the devices that made each change. */
export class PastTree {
  /** The keys of folders that were neither in a cycle nor beneath one. */
  private readonly acyclic = new Set<string>()

  constructor(
    private readonly replica: Parts,
    private readonly time: number,
  ) {}

  at(path: readonly Name[]): PastObject | undefined {
    const root = this.replica.objects.rootFolder()
    let found: PastObject | undefined = { row: root, name: '' as Name, mode: undefined, branches: [] }
    for (const name of path) {
      if (!found || !isFolder(found.row)) return undefined
      found = this.children(found.row, name).find((it) => it.name === name)
    }
    return found
  }

  /** The object as it was then, wherever that was. Undefined if it did not exist. */
  of(row: Row): PastObject | undefined {
    const state = this.stateOf(row)
    const place = winningPlace(state)?.value
    const branches = branchesOf(state)
    if (!place || (!isFolder(row) && branches.length === 0)) return undefined
    const existed = !isTrashed(place) || (isFolder(row) ? this.heldAnything(row) : hasUnseenContent(state))
    return existed
      ? { row, name: this.positionOf(row, place).name, mode: modeOf(state), branches }
      : undefined
  }

  children(folder: Row, name?: Name): PastObject[] {
    const byName = new Map<Name, PastObject[]>()
    for (const child of this.placedIn(folder, name).flatMap((row) => this.of(row) ?? []))
      byName.set(child.name, [...(byName.get(child.name) ?? []), child])
    return [...byName.values()].flatMap((sameName) => this.named(sameName))
  }

  /**
   * Where several objects had one name, all but one showed under Bitbox names. The anchor of a share does not
   * clash with the folder that the share was made from.
   */
  private named(sameName: PastObject[]): PastObject[] {
    if (sameName.length === 1) return sameName
    const candidates = sameName
      .filter(({ row }) => kindOf(row.id) !== 'anchor')
      .map(({ row }) => ({ id: row.id, born: false, apart: false, local: false }))
    const losers = rankCandidates(candidates).slice(1)
    return sameName.map((it) =>
      losers.includes(it.row.id)
        ? { ...it, name: bitboxName(it.name, sha256(it.name, it.row.id), it.row.id) }
        : it,
    )
  }

  /** The objects that were in a folder then, or had been deleted from it. */
  private placedIn(folder: Row, name?: Name): Row[] {
    const { objects, history, entries } = this.replica
    const inner = objects.inner(folder)
    const present =
      name === undefined ? objects.children(inner) : [entries.find(inner, name)?.row ?? []].flat()
    return unique([...present, ...history.formerChildren(inner, name)]).filter((row) => {
      const place = row.local ? undefined : winningPlace(this.stateOf(row))?.value
      return place && objects.resolve(row.store, this.positionOf(row, place).parent) === inner.id
    })
  }

  /** Where an object showed. Folders that concurrent moves had put inside each other are parted as they were then. */
  private positionOf(row: Row, place: Place): Position {
    if (!isFolder(row)) return homeOf(place)
    const { objects } = this.replica
    const { store } = row
    const resolve = (id: ObjectId): ObjectId => objects.resolve(store, id)
    const places = new Map<ObjectId, Version<Place>>()
    const above = new Set([row.id])
    for (const id of above) {
      const folder = this.acyclic.has(keyOf({ store, id })) ? undefined : objects.get({ store, id })
      const version = folder && winningPlace(this.stateOf(folder))
      if (!version) continue
      places.set(id, version)
      for (const at of [homeOf(version.value), version.value.from]) if (at) above.add(resolve(at.parent))
    }
    const displaced = breakCycles({ resolve, placeOf: (id) => places.get(id) }, above)
    if (displaced.size === 0) for (const id of above) this.acyclic.add(keyOf({ store, id }))
    return displaced.get(row.id) ?? homeOf(place)
  }

  /** A deleted folder stays in the tree while anything beneath it lives. This says whether something did. */
  private heldAnything(top: Row): boolean {
    // The map visits each folder once, since concurrent moves can have put folders inside each other.
    const deleted = new Map([[keyOf(top), top]])
    for (const folder of deleted.values()) {
      for (const row of this.placedIn(folder)) {
        const place = winningPlace(this.stateOf(row))?.value
        if (place && isTrashed(place) && isFolder(row)) deleted.set(keyOf(row), row)
        else if (this.of(row)) return true
      }
    }
    return false
  }

  /** Whether another store on this device knows where the object was at the time. */
  private wasElsewhere(row: Row): boolean {
    const { objects, history } = this.replica
    const places = objects.inOtherStores(row).flatMap((other) => [...history.pasts(other, 'place')])
    return places.some(({ record, arrived }) => this.timeOf(record.version, arrived) <= this.time)
  }

  private stateOf(row: Row): ObjectState {
    const pasts = [...this.replica.history.pasts(row)].filter(({ hearsay }) => !hearsay)
    const known = new Set(pasts.map(({ record: { type, version } }) => type + version.dot))
    // If an object migrated here from a store that this device lacks, its earliest known place is dated at the
    // migration. It would then seem not to have existed before. So that place counts for earlier times too, unless
    // another store on this device knows where the object was.
    const isFirst = ({ type, version }: VersionRecord): boolean =>
      !version.follows.some((dot) => known.has(type + dot))
    const counts = ({ record, arrived }: Past): boolean =>
      this.timeOf(record.version, arrived) <= this.time ||
      (record.type === 'place' &&
        !!record.version.value.journey &&
        isFirst(record) &&
        !this.wasElsewhere(row))
    return pasts
      .filter(counts)
      .map(({ record }) => stateOf(record))
      .reduce(joinStates, {})
  }

  /** A version that is dated in the future was made by a wrong clock, and counts from its arrival here. */
  private timeOf(version: Version<unknown>, arrived: number): number {
    const { ownTime } = this.replica
    const time = changeTime(version)
    return ownTime.isFuture(time) && !ownTime.isFuture(this.time) ? ownTime.toWall(arrived) : time
  }
}
