import { assert, must } from '../base/assert.js'
import { scan, sortable, SORTABLE_DIGITS, type Database, type Table } from '../db/database.js'
import { GroupedTable } from '../db/grouped-table.js'
import { keyOf, refOf, sameRef, storeKey, type Ref } from '../log/keys.js'
import type { PresenceChoice } from '../log/report.js'
import { ROOT_STORE } from '../log/stores.js'
import { kindOf, ROOT, type ObjectId, type StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { homeOf, migrationOf, winningPlace } from '../model/places.js'
import type { Digest } from '../model/store-version.js'
import type { Uses } from './replica.js'
import { ROW_LAYOUT } from './row-layout.js'
import { amended, BLANK, isFolder, positionIn, slotKey, unique, type Presence, type Row } from './rows.js'

/** The rows and their simple indexes. `RowWriter` writes these tables, and `Objects` reads them. */
function rowTables(database: Database) {
  return {
    rows: database.table<Row>('objects', ROW_LAYOUT),
    slots: database.table<readonly ObjectId[]>('slots', { cachesRanges: true }),
    aliases: database.table<ObjectId>('aliases'),
    inodes: new GroupedTable<string>(database.table('inodes'), SORTABLE_DIGITS - 1),
    digests: database.table<Digest>('digests'),
    leftovers: database.table<true>('leftovers'),
    unplaced: database.table<true>('unplaced'),
    contested: database.table<true>('contested'),
    displaced: database.table<true>('displaced'),
    conflicts: database.table<true>('conflicts'),
    choices: database.table<Presence>('presence marks'),
    tenantAnchors: database.table<true>("tenants' anchors"),
    localCandidates: database.table<true>('local candidates'),
  }
}

/** Reads the objects of all stores, and walks the tree that they form. `RowWriter` writes them. */
export class Objects {
  readonly tables: ReturnType<typeof rowTables>

  constructor(private readonly replica: Uses<'stores'>) {
    this.tables = rowTables(replica.database)
  }

  /** For an alias, this gives the row of its target. */
  get(ref: Ref): Row | undefined {
    const key = keyOf(ref)
    const row = this.tables.rows.get(key)
    if (row) return row
    const target = this.tables.aliases.get(key)
    return target && this.tables.rows.get(storeKey(ref.store) + target)
  }

  /** The present row of an object that is known to exist. */
  reload(ref: Ref): Row {
    return must(this.get(ref), 'an object that is listed or in use has a row')
  }

  rootFolder(store = ROOT_STORE): Row {
    return this.reload({ store, id: ROOT })
  }

  /**
   * A shared folder is two objects. Its anchor, in the user's root store, has its name and place. The root of its own
   * store has its entries and attributes. For an anchor this gives that root, and for anything else the row itself.
   */
  inner(row: Row): Row {
    const store = kindOf(row.id) === 'anchor' ? this.replica.stores.byId(row.id) : undefined
    return store ? this.rootFolder(store.number) : row
  }

  /** The reverse of `inner`: for the root of a shared store this gives its anchor. */
  outer(row: Row): Row {
    const { stores } = this.replica
    const id = row.id === ROOT && row.store !== ROOT_STORE ? stores.get(row.store)?.id : undefined
    return (id && this.get({ store: ROOT_STORE, id: id as string as ObjectId })) ?? row
  }

  /** The rows that have this object's id in other stores. A migration leaves one behind. */
  inOtherStores(row: Row): Row[] {
    if (!migrationOf(row.state)) return []
    const ids = [row.id, ...(row.aliases ?? [])]
    const others = this.replica.stores.all().filter(({ number }) => number !== row.store)
    return unique(others.flatMap(({ number }) => ids.flatMap((id) => this.get({ store: number, id }) ?? [])))
  }

  resolve(store: StoreNumber, id: ObjectId): ObjectId {
    return this.get({ store, id })?.id ?? id
  }

  /** If the object has been aliased, the row that this gives may have another inode number. */
  byInode(inode: number): Row | undefined {
    const key = this.tables.inodes.get(sortable(inode))
    return key === undefined ? undefined : (this.tables.rows.get(key) ?? this.get(refOf(key)))
  }

  newInode(): number {
    return this.replica.counters.next('inode')
  }

  /** A row that is not stored yet. */
  blank({ store, id }: Ref, inode = this.newInode()): Row {
    return amended(BLANK, { store, id, inode, ctime: this.replica.env.clock.now() })
  }

  digest(store: StoreNumber): Digest {
    return this.tables.digests.get(storeKey(store)) ?? 0n
  }

  /** The objects that want a name in a folder. The first of them shows under it. */
  candidates(store: StoreNumber, position: Position): readonly ObjectId[] {
    return this.tables.slots.get(slotKey(store, position)) ?? []
  }

  /** Whether a slot's candidates have yet to be aliased or ranked. Until then, only the first of them shows. */
  isContested(store: StoreNumber, position: Position): boolean {
    return !!this.tables.contested.get(slotKey(store, position))
  }

  hasChildren(folder: Ref): boolean {
    return this.tables.slots.range({ prefix: keyOf(folder), limit: 1 }).length > 0
  }

  *slotsIn(folder: Ref, afterName?: string, page?: number): Generator<[Position, readonly ObjectId[]]> {
    const prefix = keyOf(folder)
    for (const [key, ids] of scan(this.tables.slots, prefix, afterName && prefix + afterName, page))
      yield [positionIn(key), ids]
  }

  *children(folder: Ref): Generator<Row> {
    for (const [, ids] of this.slotsIn(folder)) {
      for (const id of ids) {
        const row = this.get({ store: folder.store, id })
        if (row) yield row
      }
    }
  }

  /** The object, then all beneath it, each folder before what it holds. An anchor is followed by its store. */
  *subtree(top: Row): Generator<Row> {
    const open: Iterator<Row>[] = [[top].values()]
    for (let walk = open.at(-1); walk; walk = open.at(-1)) {
      const next = walk.next()
      if (next.done) open.pop()
      else {
        yield next.value
        if (isFolder(next.value)) open.push(this.children(this.inner(next.value)))
      }
    }
  }

  /** Every row whose key begins with `prefix`, deleted ones too. */
  *all(prefix = '', after?: string, page?: number): Generator<Row> {
    for (const [, row] of scan(this.tables.rows, prefix, after, page)) yield row
  }

  /** Where an object is or, if deleted, where it would return to. */
  positionOf(row: Row): Position | undefined {
    const place = winningPlace(row.state)
    if (!place) return row.slot
    const { parent, name } = row.displaced ?? homeOf(place.value)
    return { parent: this.resolve(row.store, parent), name }
  }

  /** Like `positionOf`, for an object that is known to have a place. */
  position(row: Row): Position {
    return must(this.positionOf(row), 'an object in the tree or the trash has a place')
  }

  parentOf(row: Row): Row | undefined {
    if (row.id === ROOT) {
      const anchor = this.outer(row)
      return anchor === row ? undefined : anchor
    }
    const position = this.positionOf(row)
    return position && this.get({ store: row.store, id: position.parent })
  }

  /** The object and each folder above it, with the anchor after the root of a shared store. */
  *lineage(row: Row): Generator<Row> {
    // Merging leaves no cycle, but damage might. Brent's algorithm finds one without keeping a set.
    let [landmark, steps] = [row, 0]
    for (let at: Row | undefined = row; at; at = this.parentOf(at)) {
      assert(steps === 0 || !sameRef(at, landmark), 'no folder lies inside itself')
      if ((++steps & (steps - 1)) === 0) landmark = at
      yield at
    }
  }

  /** Whether the object is `top`, or lies beneath it. */
  isWithin(row: Row, top: Ref): boolean {
    return [...this.lineage(row)].some((above) => sameRef(above, top))
  }

  /** Whether the object is a shared folder, or has one beneath it. */
  holdsAnchor(row: Row): boolean {
    return this.replica.stores.all().some(({ number }) => {
      const anchor = this.outer(this.rootFolder(number))
      return !!anchor.slot && this.isWithin(anchor, row)
    })
  }

  /** The files that have more than one branch, except in a shared folder that the user has left. */
  *conflicted(): Generator<Row> {
    for (const row of this.listedIn(this.tables.conflicts)) if (!this.isAnchorDeleted(row.store)) yield row
  }

  /** Whether the user has left the store, on this device or another. */
  isAnchorDeleted(store: StoreNumber): boolean {
    const anchor = this.outer(this.rootFolder(store))
    return store !== ROOT_STORE && !anchor.slot && !!anchor.state.place
  }

  /** The folders that stand elsewhere than their place says, because that place would close a cycle. */
  displacedIn(store: StoreNumber): Row[] {
    return [...this.listedIn(this.tables.displaced, storeKey(store))]
  }

  /** Whether anything has been expelled, evicted or pinned on this device. */
  get hasChoices(): boolean {
    return this.tables.choices.range({ limit: 1 }).length > 0
  }

  choicesIn(store: StoreNumber): PresenceChoice[] {
    return [...scan(this.tables.choices, storeKey(store))].map(([key, presence]) => ({
      id: refOf(key).id,
      presence,
    }))
  }

  chosenAs(presence: Presence): Row[] {
    return [...this.listedIn(this.tables.choices)].filter((row) => row.presence === presence)
  }

  private *listedIn(index: Table<unknown>, prefix = ''): Generator<Row> {
    for (const [key] of scan(index, prefix)) yield this.reload(refOf(key))
  }
}
