import { Signal } from '../base/signal.js'
import type { Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { breakCycles } from '../model/cycles.js'
import { kindOf, type ObjectId, type StoreNumber, type UserId } from '../model/ids.js'
import { joinStates, samePosition, type Position } from '../model/object.js'
import { hasUnseenContent, isTrashed, winningPlace } from '../model/places.js'
import { joinRecord, type ObjectRecord } from '../model/records.js'
import type { ChangeFeed } from './change-feed.js'
import type { History } from './history.js'
import type { LocalContent } from './local-content.js'
import type { Objects } from './objects.js'
import type { RowWriter } from './row-writer.js'
import { amended, isFolder, slotKey, type Presence, type Row } from './rows.js'

/**
 * Joins records into the objects and keeps the tree that they imply. The tree is a function of the joined
 * records alone; this class reaches it step by step, touching only what a change can affect.
 */
export class Tree {
  /** Inside the transaction: a second object has come to claim a name. */
  readonly contest = new Signal<[StoreNumber]>()

  constructor(
    private readonly context: Context,
    private readonly contested: Table<true>,
    private readonly objects: Objects,
    private readonly rows: RowWriter,
    private readonly feed: ChangeFeed,
    private readonly localContent: LocalContent,
    private readonly history: History,
  ) {}

  /** `bringer` is the user whose commit this is, unless the change is made here. */
  apply(store: StoreNumber, records: readonly ObjectRecord[], bringer?: UserId): void {
    this.join(store, records, new Map(), bringer)
  }

  /** Stores `row`, with records of its own joined into it. */
  applyTo(row: Row, records: readonly ObjectRecord[]): void {
    const unsaved = new Map<ObjectId, Row>()
    const stored = this.objects.get(row)
    if (records.length > 0 && !isFolder(row) && (!stored || stored.local)) unsaved.set(row.id, row)
    else if (stored !== row) this.rows.put(row)
    this.join(row.store, records, unsaved)
  }

  /** Takes a local object away without a trace. */
  erase(row: Row): void {
    this.rows.drop(this.leaveSlot(row))
    if (row.slot) this.refresh(row.store, new Set([row.slot.parent]))
  }

  markContested(store: StoreNumber, position: Position): void {
    this.contested.put(slotKey(store, position), true)
    this.contest.emit(store)
  }

  /** A file that is new or showing waits in `unsaved` until its slot is known, so that it is stored only once. */
  private join(
    store: StoreNumber,
    records: readonly ObjectRecord[],
    unsaved: Map<ObjectId, Row>,
    bringer?: UserId,
  ): void {
    const { objects } = this
    const changed = new Set<ObjectId>()
    const movedFolders = new Set<ObjectId>()
    const ctime = bringer && this.context.env.clock.now()

    for (const record of records) {
      const id = record.object
      if (record.type === 'alias') {
        for (const row of unsaved.values()) this.rows.put(row)
        unsaved.clear()
        this.alias(store, id, record.target, changed)
      } else {
        const stored = unsaved.has(id) ? undefined : objects.get({ store, id })
        let row = unsaved.get(stored?.id ?? id) ?? stored ?? objects.blank({ store, id })
        this.history.note(row, record)
        const touched = record.type === 'touch' ? undefined : row.touched
        row = amended(row, { state: joinRecord(row.state, record), ctime: ctime ?? row.ctime, touched })
        if (record.type === 'body' && bringer) row = this.localContent.brought(row, record.version, bringer)
        if (!isFolder(row) && (!stored || stored.slot)) unsaved.set(row.id, row)
        else this.rows.put(row)
      }
      changed.add(id)
      const moves = record.type === 'place' || record.type === 'alias' || record.type === 'replaced'
      if (moves && kindOf(id) === 'folder') movedFolders.add(id)
    }
    if (movedFolders.size > 0) this.untangle(store, movedFolders, changed)
    this.refresh(store, changed, unsaved)
  }

  /** Makes two objects one, under the greater id, and points all their aliases straight at it. */
  private alias(store: StoreNumber, one: ObjectId, other: ObjectId, changed: Set<ObjectId>): void {
    const { objects } = this
    const load = (id: ObjectId): Row => objects.get({ store, id }) ?? objects.blank({ store, id })
    const [a, b] = [load(one), load(other)]
    if (a.id === b.id) return
    const [alias, target] = a.id < b.id ? [a, b] : [b, a]
    const [first, second] = this.cameFirst(a, b) ? [a, b] : [b, a]

    for (const row of [a, b]) {
      this.history.file(row)
      if (row.slot) changed.add(row.slot.parent)
      for (const [{ name }] of objects.slotsIn(row))
        this.feed.slotWillChange(store, { parent: first.id, name })
    }
    const presence = this.joinedPresence(first, second)
    const aliases = [alias.id, ...(alias.aliases ?? []), ...(target.aliases ?? [])].sort()
    const rivals = first.slot ? objects.candidates(store, first.slot) : []
    this.rows.drop(this.leaveSlot(alias))
    const merged: Row = {
      ...this.leaveSlot(target),
      state: joinStates(a.state, b.state),
      aliases,
      inode: first.inode,
      slot: first.slot,
      shown: first.shown ?? second.shown,
      holding: {
        ...target.holding,
        held: [a, b].flatMap(({ holding }) => holding.held ?? []),
        deliveredBy: [a, b].flatMap(({ holding }) => holding.deliveredBy ?? []),
      },
      presence,
      madeAfter: undefined,
    }
    this.rows.put(merged)
    for (const id of aliases) this.rows.pointAlias(store, id, target.id)
    if (first.slot) {
      const candidates = rivals
        .filter((id) => id !== second.id)
        .map((id) => (id === first.id ? target.id : id))
      this.rows.setCandidates(store, first.slot, candidates)
      if (candidates.length > 1) this.markContested(store, first.slot)
    }
    this.moveChildren(alias, target, alias === first)
    this.localContent.reviewBeneath(target)
  }

  /** What was showing goes on showing: of an expelled folder joined to it, only the children stay expelled. */
  private joinedPresence(first: Row, second: Row): Presence | undefined {
    const { objects } = this
    const [expelled, other] = first.presence === 'expelled' ? [first, second] : [second, first]
    const showing = other.slot && objects.candidates(other.store, other.slot)[0] === other.id
    if (expelled.presence !== 'expelled' || other.presence === 'expelled' || !showing) {
      return first.presence ?? second.presence
    }
    for (const child of objects.children(expelled)) {
      if (child.id !== other.id) this.rows.put({ ...child, presence: 'expelled' })
    }
    return other.presence
  }

  private moveChildren(alias: Row, target: Row, keepNames: boolean): void {
    const { objects } = this
    const { store } = alias
    for (const [from, ids] of objects.slotsIn(alias)) {
      const slot = { parent: target.id, name: from.name }
      const present = objects.candidates(store, slot)
      this.rows.setCandidates(store, from, [])
      for (const id of ids) this.rows.put({ ...objects.reload({ store, id }), slot })
      this.rows.setCandidates(store, slot, keepNames ? [...ids, ...present] : [...present, ...ids])
      if (ids.length + present.length > 1) this.markContested(store, slot)
    }
  }

  /** Of two rows that become one, whether programs on this device know the first better. */
  private cameFirst(a: Row, b: Row): boolean {
    if (!a.slot !== !b.slot) return !!a.slot
    if (!a.slot || !samePosition(a.slot, b.slot)) return a.inode < b.inode
    const candidates = this.objects.candidates(a.store, a.slot)
    return candidates.indexOf(a.id) < candidates.indexOf(b.id)
  }

  /** A cycle holds either a folder that just moved or one that was displaced before. */
  private untangle(store: StoreNumber, moved: Set<ObjectId>, changed: Set<ObjectId>): void {
    const { objects } = this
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
      this.rows.put(amended(row, { displaced }))
      changed.add(id)
    }
  }

  /** A deleted folder shows while anything shows in it, so a change can travel upwards. */
  private refresh(store: StoreNumber, pending: Set<ObjectId>, unsaved?: Map<ObjectId, Row>): void {
    const { objects } = this
    for (const id of pending) {
      pending.delete(id)
      const stored = objects.get({ store, id })
      const before = unsaved?.get(stored?.id ?? id) ?? stored
      if (!before) continue
      unsaved?.delete(before.id)
      let row = before
      const slot = this.isVisible(row) ? objects.positionOf(row) : undefined
      if (!samePosition(row.slot, slot)) {
        row = amended(this.leaveSlot(row), { slot })
        if (slot) this.enterSlot(row, slot)
        for (const position of [before.slot, slot]) if (position) pending.add(position.parent)
        if (slot && slot.parent !== before.slot?.parent) this.localContent.reviewBeneath(row)
      }
      row = this.localContent.reviewed(row)
      if (row !== stored) this.rows.put(row)
    }
  }

  private isVisible(row: Row): boolean {
    const place = winningPlace(row.state)
    if (!place) return false
    const live = !isTrashed(place.value)
    switch (kindOf(row.id)) {
      case 'anchor':
        return live
      case 'folder':
        return live || this.objects.hasChildren(row)
      default:
        return live ? !!row.state.body?.heads.length : hasUnseenContent(row.state)
    }
  }

  private enterSlot(row: Row, slot: Position): void {
    const candidates = this.objects.candidates(row.store, slot)
    this.rows.setCandidates(row.store, slot, [...candidates, row.id])
    if (candidates.length > 0) this.markContested(row.store, slot)
  }

  private leaveSlot(row: Row): Row {
    if (!row.slot) return row
    const rest = this.objects.candidates(row.store, row.slot).filter((id) => id !== row.id)
    this.rows.setCandidates(row.store, row.slot, rest)
    return amended(row, { slot: undefined })
  }
}
