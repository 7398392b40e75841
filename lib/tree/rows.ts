import { refOf, storeKey, type Ref } from '../log/keys.js'
import { branchesOf, type SeenBody } from '../model/branches.js'
import { kindOf, type ObjectId, type StoreNumber } from '../model/ids.js'
import type { ObjectState, Place, Position } from '../model/object.js'
import type { Digest } from '../model/store-version.js'
import type { Holding } from './holding.js'

export function inConflict(row: Row | undefined): boolean {
  return !!row?.slot && (row.state.body?.heads.length ?? 0) > 1 && branchesOf(row.state).length > 1
}

export type Presence = 'pinned' | 'on-demand' | 'expelled'

/** Marks an object that no peer has been told of: ignored, special, or about to be published. */
export interface LocalOnly {
  /** The type bits and device number of a FIFO, socket or device node. */
  readonly special?: { readonly type: number; readonly rdev: number }
  /** The shared object that it was, and becomes again if it returns. */
  readonly was?: FormerIdentity
}

/** A shared file, and the place it had before a program moved it aside or deleted it. */
export interface FormerIdentity {
  readonly id: ObjectId
  readonly place: Place
  readonly at: Position
  /** The key of the bytes that it showed. */
  readonly bytes: string | undefined
}

/** One object on this device. Only `state` and `aliases` are replicated; the rest is derived or local. */
export interface Row extends Ref {
  readonly state: ObjectState
  readonly aliases?: readonly ObjectId[]
  readonly digest?: Digest
  /** Follows the file as programs know it, through saves and moves. */
  readonly inode: number
  /** Milliseconds. */
  readonly ctime: number
  /** Where it is in the tree. Absent for the root and for what is deleted. */
  readonly slot?: Position
  /** Where a folder stands because the place that it claims would close a cycle. */
  readonly displaced?: Position
  /** What the plain name gives. It lags behind `state` until the next version has arrived whole. */
  readonly shown?: SeenBody
  readonly holding: Holding
  /** Chosen on this device; descendants inherit it. */
  readonly presence?: Presence
  readonly local?: LocalOnly
  /** A folder's mtime, where entries changed after its last published one. */
  readonly touched?: bigint
  /** For an object made here: how many commits its store had then. */
  readonly madeAfter?: number
}

/** `{ ...row, ...changes }`, but always in one shape. Spreading makes many, and every use of a row is then slower. */
export function amended(row: Row, changes: Partial<Row>): Row {
  const copy: { [Key in keyof Required<Row>]: Row[Key] } = {
    store: row.store,
    id: row.id,
    state: row.state,
    inode: row.inode,
    ctime: row.ctime,
    aliases: row.aliases,
    digest: row.digest,
    slot: row.slot,
    displaced: row.displaced,
    shown: row.shown,
    holding: row.holding,
    presence: row.presence,
    local: row.local,
    touched: row.touched,
    madeAfter: row.madeAfter,
  }
  return Object.assign(copy, changes)
}
let lastSlot = { store: -1, parent: '', name: '', key: '' }

export function slotKey(store: StoreNumber, { parent, name }: Position): string {
  if (lastSlot.name !== name || lastSlot.parent !== parent || lastSlot.store !== store)
    lastSlot = { store, parent, name, key: storeKey(store) + parent + name }
  return lastSlot.key
}

export function positionIn(key: string): Position {
  return { parent: refOf(key).id, name: key.slice(36) as Position['name'] }
}

/** An anchor is one, to users. */
export function isFolder({ id }: Ref): boolean {
  return kindOf(id) === 'folder' || kindOf(id) === 'anchor'
}
