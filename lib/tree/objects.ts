import { Signal } from '../base/signal.js'
import { scan, sortable, type Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { keyOf, refOf, sameRef, storeKey, type Ref } from '../log/keys.js'
import { ROOT_STORE, type Stores } from '../log/stores.js'
import { kindOf, ROOT, type ObjectId, type StoreId, type StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { homeOf, migrationOf, winningPlace } from '../model/places.js'
import { digestOf, type Digest } from '../model/store-version.js'
import { BLANK, ROW_LAYOUT } from './row-layout.js'
import { amended, isFolder, positionIn, slotKey, type Row } from './rows.js'

/** The objects of all stores, and the index of who claims which name. It keeps them; `Tree` decides them. */
export class Objects {
  /** Before anything changes that could alter what a slot shows. */
  readonly slotWillChange = new Signal<[StoreNumber, Position]>()
  /** Inside the transaction. */
  readonly rowChanged = new Signal<[before: Row | undefined, after: Row | undefined]>()

  private readonly rows: Table<Row>
  private readonly slots: Table<readonly ObjectId[]>
  private readonly targets: Table<ObjectId>
  private readonly inodes: Table<string>
  private readonly digests: Table<Digest>

  constructor(
    private readonly context: Context,
    private readonly stores: Stores,
  ) {
    const { database } = context
    this.rows = database.table('objects', ROW_LAYOUT)
    this.slots = database.table('slots', { cachesRanges: true })
    this.targets = database.table('aliases')
    this.inodes = database.table('inodes')
    this.digests = database.table('digests')
    stores.added.on(({ number }) => {
      const row = this.blank({ store: number, id: ROOT })
      this.put(amended(row, { touched: BigInt(Math.floor(row.ctime)) * 1_000_000n }))
    })
    this.rowChanged.on((before, after) => {
      if (after?.store !== ROOT_STORE || kindOf(after.id) !== 'anchor' || !after.slot || before?.slot) return
      stores.ensure(after.id as string as StoreId)
    })
  }

  /** An alias gives its target's row. */
  get(ref: Ref): Row | undefined {
    const key = keyOf(ref)
    const row = this.rows.get(key)
    if (row) return row
    const target = this.targets.get(key)
    return target && this.rows.get(storeKey(ref.store) + target)
  }

  /** The present row of an object that is known to exist. */
  reload(ref: Ref): Row {
    const row = this.get(ref)
    if (!row) throw new Error(`object ${keyOf(ref)} is missing`)
    return row
  }

  rootFolder(store = ROOT_STORE): Row {
    return this.reload({ store, id: ROOT })
  }

  /** An anchor gives a shared folder its name and place, and the store's root gives the rest. This is that root. */
  inner(row: Row): Row {
    const store = kindOf(row.id) === 'anchor' ? this.stores.byId(row.id) : undefined
    return store ? this.rootFolder(store.number) : row
  }

  /** The anchor of a store's root. Anything else is its own. */
  outer(row: Row): Row {
    const id = row.id === ROOT && row.store !== ROOT_STORE ? this.stores.get(row.store)?.id : undefined
    return (id && this.get({ store: ROOT_STORE, id: id as string as ObjectId })) ?? row
  }

  /** The rows that have this object's id in other stores. A move between stores leaves one behind. */
  inOtherStores(row: Row): Row[] {
    if (!migrationOf(row.state)) return []
    const ids = [row.id, ...(row.aliases ?? [])]
    const others = this.stores.all().filter(({ number }) => number !== row.store)
    const rows = others.flatMap(({ number }) => ids.flatMap((id) => this.get({ store: number, id }) ?? []))
    return [...new Map(rows.map((other) => [keyOf(other), other])).values()]
  }

  resolve(store: StoreNumber, id: ObjectId): ObjectId {
    return this.get({ store, id })?.id ?? id
  }

  /** The row may have another inode number by now, if it was aliased. */
  byInode(inode: number): Row | undefined {
    const key = this.inodes.get(sortable(inode))
    return key === undefined ? undefined : (this.rows.get(key) ?? this.get(refOf(key)))
  }

  newInode(): number {
    return this.context.counters.next('inode')
  }

  forgetInode(inode: number): void {
    this.inodes.delete(sortable(inode))
  }

  /** A row that is not stored yet. */
  blank({ store, id }: Ref, inode = this.newInode()): Row {
    return amended(BLANK, { store, id, inode, ctime: this.context.env.clock.now() })
  }

  put(row: Row): Row {
    const key = keyOf(row)
    const before = this.rows.get(key)
    if (before?.slot) this.slotWillChange.emit(row.store, before.slot)
    if (before?.state !== row.state || before.aliases !== row.aliases || before.local !== row.local) {
      const counted = !row.local && (row.aliases !== undefined || Object.keys(row.state).length > 0)
      row = amended(row, { digest: counted ? digestOf(row.id, row.state, row.aliases) : undefined })
      this.mix(row.store, (before?.digest ?? 0n) ^ (row.digest ?? 0n))
    }
    if (before?.inode !== row.inode) this.inodes.put(sortable(row.inode), key)
    this.rows.put(key, row)
    this.rowChanged.emit(before, row)
    return row
  }

  /** Sets the times of a folder as it is stored. They alter nothing that its slot shows. */
  retime(folder: Row, touched: bigint, ctime: number): void {
    const row = amended(folder, { touched, ctime })
    this.rows.put(keyOf(row), row)
    this.rowChanged.emit(folder, row)
  }

  /** Only for a local object, or one that has become an alias. It must have left its slot. */
  drop(row: Row): void {
    this.mix(row.store, row.digest ?? 0n)
    this.rows.delete(keyOf(row))
    this.rowChanged.emit(row, undefined)
  }

  pointAlias(store: StoreNumber, alias: ObjectId, target: ObjectId): void {
    this.targets.put(keyOf({ store, id: alias }), target)
  }

  digest(store: StoreNumber): Digest {
    return this.digests.get(storeKey(store)) ?? 0n
  }

  /** Works out a store's digest from its rows, as is needed after some were lost. */
  recount(store: StoreNumber): void {
    let digest = 0n
    for (const row of this.all(storeKey(store))) digest ^= row.digest ?? 0n
    this.mix(store, this.digest(store) ^ digest)
  }

  /** The first has the plain name. */
  candidates(store: StoreNumber, position: Position): readonly ObjectId[] {
    return this.slots.get(slotKey(store, position)) ?? []
  }

  setCandidates(store: StoreNumber, position: Position, ids: readonly ObjectId[]): void {
    this.slotWillChange.emit(store, position)
    if (ids.length > 0) this.slots.put(slotKey(store, position), ids)
    else this.slots.delete(slotKey(store, position))
  }

  hasChildren(folder: Ref): boolean {
    return this.slots.range({ prefix: keyOf(folder), limit: 1 }).length > 0
  }

  *slotsIn(folder: Ref, afterName?: string, page?: number): Generator<[Position, readonly ObjectId[]]> {
    const prefix = keyOf(folder)
    for (const [key, ids] of scan(this.slots, prefix, afterName && prefix + afterName, page))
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
    for (const [, row] of scan(this.rows, prefix, after, page)) yield row
  }

  /** Where an object is or, if deleted, where it would return to. */
  positionOf(row: Row): Position | undefined {
    const place = winningPlace(row.state)
    if (!place) return undefined
    const { parent, name } = row.displaced ?? homeOf(place.value)
    return { parent: this.resolve(row.store, parent), name }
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
    // Merging leaves no cycle, but damage might. This is Brent's way to find one.
    let [mark, steps] = [row, 0]
    for (let at: Row | undefined = row; at; at = this.parentOf(at)) {
      if (steps > 0 && sameRef(at, mark)) throw new Error(`folder ${keyOf(at)} lies inside itself`)
      if ((++steps & (steps - 1)) === 0) mark = at
      yield at
    }
  }

  /** Whether the object is `top`, or lies beneath it. */
  isWithin(row: Row, top: Ref): boolean {
    return [...this.lineage(row)].some((above) => sameRef(above, top))
  }

  /** Whether the object is a shared folder, or has one beneath it. */
  holdsAnchor(row: Row): boolean {
    return this.stores.all().some(({ number }) => {
      const anchor = this.outer(this.rootFolder(number))
      return !!anchor.slot && this.isWithin(anchor, row)
    })
  }

  /** Deletes some of a store's objects, and empties its root at the end. Returns whether any remain. */
  clearSome(store: StoreNumber, limit: number): boolean {
    const prefix = storeKey(store)
    const slots = this.slots.range({ prefix, limit })
    for (const [key] of slots) this.setCandidates(store, positionIn(key), [])
    if (slots.length > 0) return true
    const rows = this.rows.range({ prefix, after: prefix + ROOT, limit })
    for (const [, row] of rows) {
      for (const alias of row.aliases ?? []) this.targets.delete(prefix + alias)
      this.forgetInode(row.inode)
      this.drop(row)
    }
    if (rows.length === 0) this.put({ ...this.rootFolder(store), state: {} })
    return rows.length > 0
  }

  private mix(store: StoreNumber, change: Digest): void {
    if (change !== 0n) this.digests.put(storeKey(store), this.digest(store) ^ change)
  }
}
