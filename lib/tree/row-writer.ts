import { Signal } from '../base/signal.js'
import { sortable, type Table } from '../db/database.js'
import { deleteSome, keyOf, storeKey } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { kindOf, ROOT, type ObjectId, type StoreId, type StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { digestOf, type Digest } from '../model/store-version.js'
import type { AvailabilityLog, ContentQueue } from './file-sequences.js'
import type { Objects } from './objects.js'
import type { Uses } from './replica.js'
import { amended, inConflict, isLeftover, positionIn, slotKey, type Row } from './rows.js'

/** The only writer of rows. `write` lists all that happens when one changes. Call every method inside a transaction. */
export class RowWriter {
  /** A slot has been marked as contested. */
  readonly contested = new Signal()

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'history' | 'copies' | 'feed'>,
    private readonly tables: Objects['tables'],
    private readonly queue: ContentQueue,
    private readonly availability: AvailabilityLog,
  ) {
    replica.stores.added.on(({ number }) => {
      const root = replica.objects.blank({ store: number, id: ROOT })
      this.put(amended(root, { touched: BigInt(Math.floor(root.ctime)) * 1_000_000n }))
    })
  }

  /** Returns the row as it is stored, with its digest brought up to date. */
  put(row: Row): Row {
    const before = this.tables.rows.get(keyOf(row))
    if (before?.slot) this.replica.feed.slotWillChange(row.store, before.slot)
    if (
      before?.state !== row.state ||
      before.aliases !== row.aliases ||
      before.local !== row.local ||
      before.forgotten !== row.forgotten
    ) {
      const isReplicated =
        !row.local && !row.forgotten && (row.aliases !== undefined || Object.keys(row.state).length > 0)
      row = amended(row, { digest: isReplicated ? digestOf(row.id, row.state, row.aliases) : undefined })
      this.addToDigest(row.store, (before?.digest ?? 0n) ^ (row.digest ?? 0n))
    }
    this.write(row, before, row)
    return row
  }

  /** Sets the times of a folder's stored row. Unlike `put`, this cannot change what the folder's slot shows. */
  retime(folder: Row, touched: bigint, ctime: number): void {
    this.write(folder, folder, amended(folder, { touched, ctime }))
  }

  /** Gives the row a new inode number, so that another row can take over the one that programs know. */
  renumber(row: Row): Row {
    return this.put(amended(row, { inode: this.replica.objects.newInode() }))
  }

  /** Removes a row that has left its slot. A deleted object's row stays as a tombstone until it is forgotten. */
  drop(row: Row): void {
    this.addToDigest(row.store, row.digest ?? 0n)
    this.write(row, this.tables.rows.get(keyOf(row)), undefined)
  }

  private write({ store, id }: Row, before: Row | undefined, after: Row | undefined): void {
    const { stores, history, copies, feed } = this.replica
    const { tables } = this
    const key = keyOf({ store, id })
    if (after) tables.rows.put(key, after)
    else tables.rows.delete(key)

    if (after && after.inode !== before?.inode) tables.inodes.put(sortable(after.inode), key)
    reindex(tables.displaced, key, !!before?.displaced, !!after?.displaced)
    reindex(tables.conflicts, key, inConflict(before), inConflict(after))
    reindex(tables.leftovers, key, awaitsExport(before), awaitsExport(after))
    reindex(tables.choices, key, before?.presence, after?.presence)
    if (before?.local && !after?.local) tables.localCandidates.delete(key)
    if (kindOf(id) === 'anchor') {
      // When an anchor appears in the user's root store, its share is added to this device. Only a Team Server has
      // anchors in other stores, which are its users' root stores.
      if (store !== ROOT_STORE) reindex(tables.tenantAnchors, key, !!before?.slot, !!after?.slot)
      else if (after?.slot && !before?.slot) stores.ensure(id as string as StoreId)
    }
    history.reindexTrash(before, after)
    this.queue.reindex(before, after)
    this.availability.reindex(before, after)
    if (after) copies.reindex(before, after)

    feed.add(before, after)
  }

  /** Sets the objects that want a name. The first of them shows under it. */
  setCandidates(store: StoreNumber, position: Position, ids: readonly ObjectId[]): void {
    this.replica.feed.slotWillChange(store, position)
    if (ids.length > 0) this.tables.slots.put(slotKey(store, position), ids)
    else this.tables.slots.delete(slotKey(store, position))
  }

  enterSlot(row: Row, slot: Position): void {
    const others = this.replica.objects.candidates(row.store, slot)
    this.setCandidates(row.store, slot, [...others, row.id])
    if (others.length > 0) this.markContested(row.store, slot)
  }

  /** Takes the object out of its slot's candidates, and returns its row without a slot. The caller stores that row. */
  leaveSlot(row: Row): Row {
    if (!row.slot) return row
    const others = this.replica.objects.candidates(row.store, row.slot).filter((id) => id !== row.id)
    this.setCandidates(row.store, row.slot, others)
    return amended(row, { slot: undefined })
  }

  /** Marks a slot that has several candidates, so that `NameConflictResolver` aliases or ranks them. */
  markContested(store: StoreNumber, position: Position): void {
    this.tables.contested.put(slotKey(store, position), true)
    this.contested.emit()
  }

  pointAlias(store: StoreNumber, alias: ObjectId, target: ObjectId): void {
    this.tables.aliases.put(keyOf({ store, id: alias }), target)
  }

  forgetAlias(store: StoreNumber, alias: ObjectId): void {
    this.tables.aliases.delete(keyOf({ store, id: alias }))
  }

  /** An inode number goes on leading to its row, even after `renumber` or `drop`, until this is called. */
  forgetInode(inode: number): void {
    this.tables.inodes.delete(sortable(inode))
  }

  /** Works out a store's digest from its rows, as is needed after some were lost. */
  recount(store: StoreNumber): void {
    let digest = 0n
    for (const row of this.replica.objects.all(storeKey(store))) digest ^= row.digest ?? 0n
    this.addToDigest(store, this.replica.objects.digest(store) ^ digest)
  }

  /** Deletes some of a store's objects, and empties its root at the end. Returns whether any remain. */
  clearSome(store: StoreNumber, limit: number): boolean {
    const { history, objects } = this.replica
    const { tables } = this
    const prefix = storeKey(store)
    if (
      deleteSome(tables.contested, prefix, limit) ||
      deleteSome(tables.unplaced, prefix, limit) ||
      history.clearSome(store, limit)
    )
      return true
    const slots = tables.slots.range({ prefix, limit })
    for (const [key] of slots) this.setCandidates(store, positionIn(key), [])
    if (slots.length > 0) return true
    const rows = tables.rows.range({ prefix, after: prefix + ROOT, limit })
    for (const [, row] of rows) {
      for (const alias of row.aliases ?? []) tables.aliases.delete(prefix + alias)
      this.forgetInode(row.inode)
      this.drop(row)
    }
    if (rows.length === 0) this.put({ ...objects.rootFolder(store), state: {} })
    return rows.length > 0
  }

  /** A store's digest is the exclusive or of its rows' digests, so adding one again takes it out. */
  private addToDigest(store: StoreNumber, change: Digest): void {
    if (change !== 0n) this.tables.digests.put(storeKey(store), this.replica.objects.digest(store) ^ change)
  }
}

function awaitsExport(row: Row | undefined): boolean {
  return isLeftover(row) && row.exportedAt === undefined
}

/** Keeps an index in step with a row. A value of false or undefined means that the index does not list the row. */
function reindex<Value>(
  index: Table<Value>,
  key: string,
  before: NoInfer<Value> | false | undefined,
  after: NoInfer<Value> | false | undefined,
): void {
  if (after === before) return
  if (after) index.put(key, after)
  else index.delete(key)
}
