import { Signal } from '../base/signal.js'
import { keyOf, type Ref } from '../log/keys.js'
import { breakCycles } from '../model/cycles.js'
import { kindOf, ROOT, withKind, type ObjectId, type StoreNumber, type UserId } from '../model/ids.js'
import { samePosition, type Body, type Position } from '../model/object.js'
import { hasUnseenContent, isTrashed, recoveredPosition, winningPlace } from '../model/places.js'
import { aliasRecords, joinRecord, recordsOf, type ObjectRecord } from '../model/records.js'
import { hasSeen, type Version } from '../model/register.js'
import type { Aliasing } from './aliasing.js'
import type { MigrationFollower } from './object-copies.js'
import type { Uses } from './replica.js'
import { amended, isFolder, type Row } from './rows.js'

/** All that is replicated of one object. */
export type Recomputed = Pick<Row, 'id' | 'aliases' | 'state'>

/**
 * Joins records into objects, and keeps the tree that they imply. Every change comes through here, this device's own
 * and its peers' alike: a create, an edit, a move, a delete. The tree is a function of the joined records alone, and
 * this class keeps it up to date by looking only at what a change can affect.
 */
export class Tree {
  /**
   * Inside the transaction: a change has met a forgotten object. Peers may have dropped all else that its row has.
   * `isLocal` says that this device is about to change the object itself.
   */
  readonly remembered = new Signal<[row: Row, isLocal: boolean]>()
  /** Inside the transaction: an object has been listed as `unplaced`. */
  readonly foundUnplaced = new Signal()
  private isJoiningSnapshot = false

  constructor(
    private readonly replica: Uses<'objects' | 'rows' | 'localContent' | 'history' | 'stores' | 'log'>,
    private readonly aliasing: Aliasing,
    private readonly follower: MigrationFollower,
  ) {}

  /**
   * Joins records into their objects' rows, and then brings the tree up to date. `sender` is the user who signed the
   * commit, and is undefined for a change that is made on this device. The row of a file that is new or showing waits
   * in `unsaved` until its slot is known, so that it is stored only once.
   */
  apply(
    store: StoreNumber,
    records: readonly ObjectRecord[],
    sender?: UserId,
    unsaved = new Map<ObjectId, Row>(),
  ): void {
    const { objects, rows, history, stores, log } = this.replica
    const changed = new Set<ObjectId>()
    const movedFolders = new Set<ObjectId>()
    const ctime = sender && this.replica.env.clock.now()
    // A peer's commit is in the log already. A snapshot, or a change made here, will take the next position.
    const position = log.length(stores.latest({ number: store })) + Number(!sender || this.isJoiningSnapshot)

    for (const record of records) {
      const id = record.object
      if (record.type === 'alias') {
        for (const row of unsaved.values()) this.follower.follow(objects.get(row), rows.put(row))
        unsaved.clear()
        for (const each of [id, record.target]) this.remember(objects.get({ store, id: each }))
        const merged = this.aliasing.merge(store, id, record.target, changed)
        if (merged) this.follower.follow(undefined, merged)
      } else {
        const stored = unsaved.has(id) ? undefined : this.remember(objects.get({ store, id }), !sender)
        let row = unsaved.get(stored?.id ?? id) ?? stored ?? objects.blank({ store, id })
        history.note(row, record)
        const touched = record.type === 'touch' ? undefined : row.touched
        const isNew = !row.local && row.digest === undefined
        const deletes =
          record.type === 'place' &&
          isTrashed(record.version.value) &&
          !hasSeen(row.state.place, record.version.dot)
        row = amended(row, {
          state: joinRecord(row.state, record),
          ctime: ctime ?? row.ctime,
          touched,
          knownAt: row.knownAt ?? (isNew ? position : undefined),
          deletedAt: deletes ? position : row.deletedAt,
        })
        if (record.type === 'body' && sender) row = this.follower.delivered(row, record.version, sender)
        if (!isFolder(row) && (!stored || stored.slot)) unsaved.set(row.id, row)
        else this.follower.follow(stored, rows.put(row))
      }
      changed.add(id)
      const moves = record.type === 'place' || record.type === 'alias' || record.type === 'replaced'
      if (moves && kindOf(id) === 'folder') movedFolders.add(id)
    }
    if (movedFolders.size > 0) this.settleCycles(store, movedFolders, changed)
    this.refresh(store, changed, unsaved)
  }

  /** Like `apply`, for a page of a snapshot. */
  applyPage(store: StoreNumber, records: readonly ObjectRecord[], author: UserId): void {
    this.isJoiningSnapshot = true
    try {
      this.apply(store, records, author)
    } finally {
      this.isJoiningSnapshot = false
    }
  }

  /** Stores `row`, which the caller may have changed or just made, with records about it joined in. */
  applyTo(row: Row, records: readonly ObjectRecord[]): void {
    const unsaved = new Map<ObjectId, Row>()
    const stored = this.replica.objects.get(row)
    if (records.length > 0 && !isFolder(row) && (!stored || stored.local)) unsaved.set(row.id, row)
    else if (stored !== row) this.replica.rows.put(row)
    this.apply(row.store, records, undefined, unsaved)
  }

  /**
   * Sets a row to less than it has joined, after commits were taken back. `others` are objects that are no longer its
   * aliases. They get rows of their own again, with the row's presence and content, and their entries return to them.
   */
  replace(row: Row, [{ state, aliases }, ...others]: readonly [Recomputed, ...Recomputed[]]): void {
    const { objects, rows, localContent } = this.replica
    const { store, id, presence } = row
    const isValid = row.shown?.dots.every((dot) => hasSeen(state.body, dot))
    const next = amended(row, {
      state,
      aliases,
      shown: isValid ? row.shown : undefined,
      ctime: this.replica.env.clock.now(),
      touched: id === ROOT && !state.touch ? row.touched : undefined,
      madeAfter: undefined,
    })
    const changed = new Set([id])
    if (isFolder(row) || others.length > 0) rows.put(next)
    for (const other of others) {
      for (const each of [other.id, ...(other.aliases ?? [])]) rows.forgetAlias(store, each)
      const blank = amended(objects.blank({ store, id: other.id }), { presence })
      rows.put(localContent.withHoldingOf(blank, row))
      this.apply(store, [...aliasRecords(other.id, other.aliases), ...recordsOf(other.id, other.state)])
    }
    if (others.length > 0) for (const child of objects.children(row)) changed.add(child.id)
    if (kindOf(id) === 'folder') this.settleCycles(store, new Set([id]), changed)
    this.refresh(store, changed, isFolder(row) || others.length > 0 ? undefined : new Map([[id, next]]))
    // An empty row stays only for the user's choice of presence, in case a valid commit brings the object again.
    if (id !== ROOT && !aliases && Object.keys(state).length === 0 && (!presence || row.local))
      if (!objects.reload(row).slot) rows.drop(objects.reload(row))
  }

  /** Takes an object out of the store. It stays in this device's trash if it is there, and `Pruner` drops its row. */
  forget(row: Row): void {
    this.replica.rows.put(amended(row, { forgotten: true }))
    this.replica.history.age(keyOf(row))
    this.rankAgain(row)
  }

  /** Copies some versions of a file to a forgotten row beside it, under an id that no record names. */
  setAside(row: Row, heads: readonly Version<Body>[]): void {
    const { objects, localContent, env } = this.replica
    const ref = { store: row.store, id: withKind(env.random(16).toString('hex'), kindOf(row.id)) }
    const copy = amended(objects.blank(ref), { state: { ...row.state, body: { heads, replaced: [] } } })
    this.forget(localContent.withHoldingOf(copy, row))
    for (const head of heads) localContent.kept.add(ref, head)
    this.review(copy)
  }

  /** Takes a leftover out of the tree. It has then expired, like any forgotten object that is not in the trash. */
  discard(row: Row): void {
    this.review(this.replica.rows.put(amended(row, { state: {} })))
  }

  /** Shows an object that is listed as `unplaced`, unless its place has arrived since. */
  recover(ref: Ref): void {
    const { objects } = this.replica
    const id = objects.resolve(ref.store, ref.id)
    objects.tables.unplaced.delete(keyOf(ref))
    this.refresh(ref.store, new Set([id]), undefined, id)
  }

  private remember(row: Row | undefined, isLocal = false): Row | undefined {
    if (!row?.forgotten) return row
    const stored = this.replica.rows.put(amended(row, { forgotten: undefined, exportedAt: undefined }))
    this.rankAgain(stored)
    // Every row is compared with a snapshot once that has been joined.
    if (!this.isJoiningSnapshot) this.remembered.emit(stored, isLocal)
    return stored
  }

  /** A leftover comes last among the objects that want its name. */
  private rankAgain({ store, slot }: Row): void {
    const { objects, rows } = this.replica
    if (slot && objects.candidates(store, slot).length > 1) rows.markContested(store, slot)
  }

  /** Works out again whether and where a row shows, from the records that it has. */
  review({ store, id }: Row): void {
    this.refresh(store, new Set([id]))
  }

  /** Deletes a local-only object. No peer knows of it, so it needs no tombstone. */
  erase(row: Row): void {
    this.replica.rows.drop(this.replica.rows.leaveSlot(row))
    if (row.slot) this.refresh(row.store, new Set([row.slot.parent]))
  }

  /** Concurrent moves can put folders inside each other. Any such cycle has a folder that just moved or is displaced. */
  private settleCycles(store: StoreNumber, moved: Set<ObjectId>, changed: Set<ObjectId>): void {
    const { objects, rows } = this.replica
    const resolve = (id: ObjectId): ObjectId => objects.resolve(store, id)
    const before = objects.displacedIn(store).map(({ id }) => id)
    const after = breakCycles(
      { resolve, placeOf: (id) => winningPlace(objects.get({ store, id })?.state ?? {}) },
      [...before, ...[...moved].map(resolve)],
    )
    for (const id of new Set([...before, ...after.keys()])) {
      const row = objects.reload({ store, id })
      const displaced = after.get(id)
      if (samePosition(row.displaced, displaced)) continue
      rows.put(amended(row, { displaced }))
      changed.add(id)
    }
  }

  /**
   * Puts each pending object in the slot that its records give it, or takes it out of the tree if it is deleted.
   * A deleted folder shows while anything shows in it, so the folders that an object leaves and enters are checked too.
   */
  private refresh(
    store: StoreNumber,
    pending: Set<ObjectId>,
    unsaved?: Map<ObjectId, Row>,
    toRecover?: ObjectId,
  ): void {
    const { objects, rows, localContent } = this.replica
    for (const id of pending) {
      pending.delete(id)
      const stored = objects.get({ store, id })
      let before = unsaved?.get(stored?.id ?? id) ?? stored
      if (!before && kindOf(id) === 'folder' && this.isRecovered({ store, id }, {}, id === toRecover))
        before = objects.blank({ store, id })
      if (!before) continue
      unsaved?.delete(before.id)
      let row = before
      const slot = this.slotFor(row, id === toRecover)
      if (!samePosition(row.slot, slot)) {
        row = amended(rows.leaveSlot(row), { slot })
        if (slot) rows.enterSlot(row, slot)
        for (const position of [before.slot, slot]) if (position) pending.add(position.parent)
        if (slot && slot.parent !== before.slot?.parent) localContent.reviewBeneath(row)
      }
      row = localContent.reviewed(row)
      if (row !== stored) this.follower.follow(stored, rows.put(row))
      if (!slot || row.local || row.forgotten) continue
      const parent = objects.get({ store, id: slot.parent })
      if (parent?.forgotten && this.remember(parent)) pending.add(parent.id)
    }
  }

  private slotFor(row: Row, mayRecover: boolean): Position | undefined {
    if (winningPlace(row.state)) return this.isVisible(row) ? this.replica.objects.positionOf(row) : undefined
    const position = recoveredPosition(row.id)
    return this.isRecovered(row, row.state, mayRecover || samePosition(row.slot, position))
      ? position
      : undefined
  }

  /**
   * An object without a place shows if it has content or entries, so that no work is out of sight. Its place is usually
   * in the next record or page, so at first it is only listed, and `recover` is called once that is not to be expected.
   */
  private isRecovered(ref: Ref, { body }: Row['state'], mayRecover: boolean): boolean {
    const { objects } = this.replica
    if (ref.id === ROOT || !(body?.heads.length ?? objects.hasChildren(ref))) return false
    if (mayRecover) return true
    objects.tables.unplaced.put(keyOf(ref), true)
    this.foundUnplaced.emit()
    return false
  }

  /** A delete names the versions that its author saw. A file with any other version stays, so an edit beats a delete. */
  private isVisible(row: Row): boolean {
    const place = winningPlace(row.state)
    if (!place) return false
    const live = !isTrashed(place.value)
    switch (kindOf(row.id)) {
      case 'anchor':
        return live
      case 'folder':
        return live || this.replica.objects.hasChildren(row)
      default:
        return live ? !!row.state.body?.heads.length : hasUnseenContent(row.state)
    }
  }
}
