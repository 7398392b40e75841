import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import { deleteSome, keyOf, refOf, storeKey } from '../log/keys.js'
import type { Content } from '../model/content.js'
import { kindOf, type Name, type ObjectId, type StoreNumber } from '../model/ids.js'
import type { Body, Part, Place } from '../model/object.js'
import { isDeletion, isTrashed, winningPlace } from '../model/places.js'
import type { ReplacedRecord, VersionRecord } from '../model/records.js'
import { dotsOf, isSameVersion, type Version } from '../model/register.js'
import { reusesDot, rewritten } from '../model/reused-dots.js'
import { covers, type Dot } from '../model/version-vector.js'
import type { Uses } from './replica.js'
import { slotKey, unique, type Row } from './rows.js'

/** The record by which a user deleted it, if it is in the trash and can be restored. */
export function deletionOf({ history }: Uses<'history'>, row: Row): Version<Place> | undefined {
  const place = history.trashedSince(row) === undefined ? undefined : winningPlace(row.state)
  return place && isDeletion(place.value) && kindOf(row.id) !== 'anchor' ? place : undefined
}

/** What was deleted from a folder, latest first. */
export function deletedIn(replica: Uses<'objects' | 'history'>, folder: Row, name?: Name): Row[] {
  const { history, objects } = replica
  const inner = objects.inner(folder)
  return unique(history.formerChildren(inner, name))
    .filter((row) => {
      const at = deletionOf(replica, row) && objects.positionOf(row)
      return at?.parent === inner.id && (name === undefined || at.name === name)
    })
    .sort((a, b) => (deletionOf(replica, b)?.time ?? 0) - (deletionOf(replica, a)?.time ?? 0))
}

export interface Past {
  readonly record: VersionRecord
  /** A stamp of `OwnTime`. History expires by this, so no wrong clock can cut it short. */
  readonly arrived: number
  /** A peer that may not change the store told of it. It is listed, but never passed on or used by `restore --at`. */
  readonly hearsay?: true
}

/** Names an entry of a store's history. */
export interface PastKey {
  readonly object: ObjectId
  readonly part: Part
  readonly dot: Dot
}

/** A version of a file, with the row of the store that lists it. */
export interface ListedVersion {
  readonly row: Row
  readonly version: Version<Body>
}

const ID_DIGITS = 32

/** Times and extended attributes have no history. */
const KEPT_PARTS = ['body', 'mode', 'place'] as const

/**
 * Version history and the trash. The table lists the versions of objects, replaced ones too, under the id that each
 * record named. Most parts of most objects never get a second version. To save space, a first version is therefore
 * read from the row, and is filed in the table only when another arrives.
 */
export class History {
  /** Inside the transaction: a version has been replaced, or an object deleted. */
  readonly aged = new Signal()
  readonly pruned = new Signal()
  /** Emitted inside the transaction when a deleted object has left the trash for good. */
  readonly expired = new Signal<[Row]>()
  /** Inside the transaction: the row of a forgotten object has been dropped. */
  readonly dropped = new Signal<[Row]>()
  /** Inside the transaction: older versions of an object have been added to its history. */
  readonly extended = new Signal<[Row]>()
  /**
   * Inside the transaction: a snapshot has been taken in place of commits. The times are those of its newest version and
   * of the last deletion that it has forgotten.
   */
  readonly skipped = new Signal<[latest: number, forgotten: number]>()
  /** The objects that have a replaced version or are in the trash, so that expiry need not look at the others. */
  readonly ageing: Table<true>
  /** Rises whenever the trash changes, so that a listing of it can be cached. */
  trashRevision = 0
  private readonly inUse = new Set<readonly Content[]>()
  private readonly table: Table<Past>
  /** Each slot that an object has left, joined to the object's id. */
  private readonly vacated: Table<true>
  /** When each deleted object that can still be restored left the tree here, as a stamp of `OwnTime`. */
  private readonly trash: Table<number>

  constructor(private readonly replica: Uses<'objects'>) {
    const { database } = replica
    this.table = database.table('history')
    this.ageing = database.table('ageing')
    this.vacated = database.table('vacated')
    this.trash = database.table('trash')
  }

  /** Adds a record to history. Call it before the record is joined into the row. */
  note(row: Row, record: VersionRecord | ReplacedRecord): void {
    if (row.local) return
    if (record.type === 'replaced') return this.storeFirstVersions(row, record.part)
    // A first version normally stays unfiled, and its age is worked out from its own date. If that date is in the
    // future, it says nothing of the age, so the version is filed at once with its time of arrival.
    const isPlain = !row.aliases && isFirst(record) && !this.replica.ownTime.isFuture(record.version.time)
    if (!row.state[record.type] && isPlain) return
    this.storeFirstVersions(row, record.type)
    this.add(row.store, record)
  }

  /** Copies the row's first versions into the table. Call it before they are replaced, or the row is aliased. */
  storeFirstVersions(row: Row, part?: Part): void {
    for (const past of this.unfiled(row, part)) this.rewrite(row.store, past)
  }

  /** Lists a version that the row has replaced already, in place of nothing or of hearsay. Returns whether it did. */
  insert(row: Row, { record, arrived, hearsay }: Past): boolean {
    const known = this.table.get(keyFor(row.store, record))
    if (!KEPT_PARTS.some((part) => part === record.type) || (known && (hearsay || !known.hearsay)))
      return false
    this.add(row.store, record, arrived, hearsay)
    this.age(keyOf(row))
    this.extended.emit(row)
    return true
  }

  add(
    store: StoreNumber,
    record: VersionRecord,
    arrived = this.replica.ownTime.stamp(),
    hearsay?: true,
  ): void {
    if (record.type === 'touch' || record.type === 'extended') return
    // If other bytes have this dot, both are listed, so that neither is collected as garbage. Nobody has signed the
    // second under its new dot, so it counts as hearsay and is never sent.
    const listed = record.type === 'body' ? this.table.get(keyFor(store, record)) : undefined
    if (listed && !listed.hearsay && !isSameVersion(listed.record.version, record.version)) {
      record = rewritten(record)
      if (this.table.get(keyFor(store, record))) return
      hearsay = true
    }
    this.table.put(keyFor(store, record), hearsay ? { record, arrived, hearsay } : { record, arrived })
    if (record.type === 'place' && record.version.value.from) {
      this.vacated.put(`${slotKey(store, record.version.value.from)}/${record.object}`, true)
    }
    if (record.version.follows.length > 0) this.age(keyOf({ store, id: record.object }))
  }

  /** The version that is filed under the same dot as this one, if it has other bytes. */
  namesakeOf(store: StoreNumber, record: VersionRecord): VersionRecord | undefined {
    const listed = record.type === 'body' ? this.table.get(keyFor(store, record)) : undefined
    return listed && !listed.hearsay && reusesDot(listed.record, record) ? listed.record : undefined
  }

  /** The listed versions of an object and of its aliases, current ones included. */
  *pasts(row: Row, part?: Part): Generator<Past> {
    yield* this.unfiled(row, part)
    for (const id of [row.id, ...(row.aliases ?? [])]) {
      for (const [, past] of scan(this.table, keyOf({ store: row.store, id }) + (part ?? ''))) yield past
    }
  }

  /** Some of what is filed for a store, in an order that is the same at each call. */
  page(store: StoreNumber, after: PastKey | undefined, limit: number): Past[] {
    const range = { prefix: storeKey(store), after: after && keyAt(store, after), limit }
    return this.table.range(range).map(([, past]) => past)
  }

  /** Their records, without hearsay. */
  *records(row: Row, part?: Part): Generator<VersionRecord> {
    for (const { record, hearsay } of this.pasts(row, part)) if (!hearsay) yield record
  }

  /** The versions of a file's bytes, current ones included, that have not expired. */
  bodies(row: Row): Version<Body>[] {
    const past = [...this.pasts(row, 'body')].map(({ record }) => record.version as Version<Body>)
    return [
      ...new Map(
        [...(this.isExpired(row) ? [] : (row.state.body?.heads ?? [])), ...past].map((it) => [it.dot, it]),
      ).values(),
    ]
  }

  /**
   * The file's versions in its own store, and those that it had in the other stores on this device before it moved.
   * Fetch each through the row that comes with it. A chunk belongs to the store through which it was fetched, so
   * fetching a private draft through a share would give it to that share's members.
   */
  acrossStores(row: Row): ListedVersion[] {
    const listed = new Map(this.bodies(row).map((version) => [version.dot, { row, version }]))
    const replaced = row.state.body?.replaced ?? []
    for (const other of replaced.length > 0 ? this.replica.objects.inOtherStores(row) : []) {
      for (const version of this.bodies(other)) {
        if (!listed.has(version.dot) && covers(replaced, version.dot))
          listed.set(version.dot, { row: other, version })
      }
    }
    return [...listed.values()]
  }

  isHearsay({ row, version }: ListedVersion): boolean {
    const keyUnder = (object: ObjectId): string =>
      keyAt(row.store, { object, part: 'body', dot: version.dot })
    return [row.id, ...(row.aliases ?? [])].some((id) => this.table.get(keyUnder(id))?.hearsay)
  }

  /** Keeps old content from garbage collection while it is being restored, until the returned function is called. */
  keep(contents: readonly Content[]): () => void {
    this.inUse.add(contents)
    for (const content of contents) this.replica.contents.protect(content)
    return () => void this.inUse.delete(contents)
  }

  kept(): Content[] {
    return [...this.inUse].flat()
  }

  rewrite(store: StoreNumber, past: Past): void {
    this.table.put(keyFor(store, past.record), past)
  }

  forget(store: StoreNumber, record: VersionRecord): void {
    this.table.delete(keyFor(store, record))
  }

  /**
   * Removes the entry in `vacated` that a move or a delete made. Call it once no other record in history says that the
   * object left that slot.
   */
  forgetVacated(store: StoreNumber, record: VersionRecord): void {
    if (record.type !== 'place' || !record.version.value.from) return
    this.vacated.delete(`${slotKey(store, record.version.value.from)}/${record.object}`)
  }

  /** The objects that once were in a folder, under one name or any. They may be anywhere now. */
  *formerChildren(folder: Row, name?: Name): Generator<Row> {
    for (const id of [folder.id, ...(folder.aliases ?? [])]) {
      const prefix = keyOf({ store: folder.store, id }) + (name === undefined ? '' : `${name}/`)
      for (const [key] of scan(this.vacated, prefix)) {
        const row = this.replica.objects.get(refOf(storeKey(folder.store) + key.slice(-ID_DIGITS)))
        if (row) yield row
      }
    }
  }

  /** Undefined for an object that is not in the trash, or has expired from it. */
  trashedSince(row: Row): number | undefined {
    return row.slot ? undefined : this.trash.get(keyOf(row))
  }

  /** A quick test. If it is false, the object has no old versions. If it is true, it may have some. */
  hasPast(row: Row): boolean {
    return !!row.aliases?.length || !!this.ageing.get(keyOf(row))
  }

  isExpired(row: Row): boolean {
    return (isDeleted(row) || (!!row.forgotten && !row.slot)) && this.trashedSince(row) === undefined
  }

  *trashed(): Generator<Row> {
    for (const [key] of scan(this.trash)) yield this.replica.objects.reload(refOf(key))
  }

  restartTrashTime(row: Row): void {
    this.trash.put(keyOf(row), this.replica.ownTime.stamp())
  }

  expire(row: Row): void {
    this.trash.delete(keyOf(row))
    this.trashRevision++
  }

  clearSome(store: StoreNumber, limit: number): boolean {
    return [this.table, this.ageing, this.vacated].some((table) => deleteSome(table, storeKey(store), limit))
  }

  /** The latest version that each of the given sets of versions descends from. */
  commonAncestor(row: Row, branches: readonly (readonly Dot[])[]): Version<Body> | undefined {
    const versions = new Map(this.acrossStores(row).map(({ version }) => [version.dot, version]))
    const ancestry = (dots: readonly Dot[]): Set<Dot> => {
      const found = new Set(dots)
      for (const dot of found) for (const parent of versions.get(dot)?.follows ?? []) found.add(parent)
      return found
    }
    const [first, ...others] = branches.map(ancestry)
    const common = [...(first ?? [])].filter((dot) => others.every((set) => set.has(dot)))
    const older = new Set(common.flatMap((dot) => versions.get(dot)?.follows ?? []))
    const latest = common.filter((dot) => !older.has(dot)).sort()[0]
    return latest && versions.get(latest)
  }

  private *unfiled(row: Row, only?: Part): Generator<Past> {
    if (row.local || row.aliases) return
    for (const type of KEPT_PARTS) {
      const register = !only || only === type ? row.state[type] : undefined
      if (register?.heads.length !== 1 || register.replaced.length > 0) continue
      const record = { type, object: row.id, version: register.heads[0] } as VersionRecord
      if (isFirst(record) && !this.isExpired(row) && !this.table.get(keyFor(row.store, record)))
        yield { record, arrived: this.replica.ownTime.fromWall(Math.max(row.ctime, record.version.time)) }
    }
  }

  age(key: string): void {
    if (!this.ageing.get(key)) this.ageing.put(key, true)
    this.aged.emit()
  }

  /** For `RowWriter`: keeps the trash in step with a row. */
  reindexTrash(before: Row | undefined, after: Row | undefined): void {
    if (after && isDeleted(after)) {
      if (before && !before.slot && before.state.place === after.state.place) return
      if (before && isDeleted(before) && winningPlace(before.state)?.dot === winningPlace(after.state)?.dot)
        return
      // A file may expire from the trash, and then another device's delete of the same versions may arrive. The content
      // has gone, so the file must not return to the trash.
      const dots = ({ state }: Row): string => dotsOf(state.body?.heads).join()
      if (before && this.isExpired(before) && dots(before) === dots(after)) return
      this.restartTrashTime(after)
      this.trashRevision++
      this.age(keyOf(after))
    } else if (before && (!after || isDeleted(before)) && !before.local) {
      this.expire(before)
    }
  }
}

function isFirst({ type, version }: VersionRecord): boolean {
  return version.follows.length === 0 && !(type === 'place' && (version.value.from ?? version.value.journey))
}

function isDeleted(row: Row): boolean {
  const place = row.slot || row.local ? undefined : winningPlace(row.state)
  return !!place && isTrashed(place.value)
}

function keyFor(store: StoreNumber, { object, type, version }: VersionRecord): string {
  return keyAt(store, { object, part: type, dot: version.dot })
}

function keyAt(store: StoreNumber, { object, part, dot }: PastKey): string {
  return `${keyOf({ store, id: object })}${part}:${dot}`
}
