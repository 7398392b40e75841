import { keyOf, refOf, storeKey, type Ref } from '../log/keys.js'
import { bodyKey, branchesOf, type Branch, type SeenBody } from '../model/branches.js'
import { kindOf, type ObjectId, type StoreNumber, type UserId } from '../model/ids.js'
import type { Body, ObjectState, Place, Position } from '../model/object.js'
import type { Digest } from '../model/store-version.js'

export function unique(rows: Iterable<Row>): Row[] {
  return [...new Map([...rows].map((row) => [keyOf(row), row])).values()]
}

export const BLANK: Row = {
  store: 0 as StoreNumber,
  id: '' as ObjectId,
  state: {},
  inode: 0,
  ctime: 0.5,
  holding: { held: undefined, deliveredBy: undefined, queued: undefined, announced: undefined },
}

/**
 * What this device has of one file's content. `LocalContent` decides it, and no code outside tree/ reads it. It is
 * stored in the file's row because it changes with the row, and a record of its own would double the writes.
 */
export interface Holding {
  /** The keys of the current branches, and of the body that shows, that are here whole. */
  readonly held?: readonly string[]
  /** For each branch that is not here, the users who sent its version or have held it. See `mayReuse`. */
  readonly deliveredBy?: readonly { readonly key: string; readonly user: UserId }[]
  /** The file's number in the `ContentQueue`, and the keys of the branches that it lacks, joined by commas. */
  readonly queued?: { readonly sequence: number; readonly keys: string }
  /** The file's number in the `AvailabilityLog`. */
  readonly announced?: number
}

/** A copy of the row with another holding. Like `amended`, it always gives objects of one shape. */
export function withHolding(row: Row, changes: Holding): Row {
  const { held, deliveredBy, queued, announced } = row.holding
  return amended(row, { holding: Object.assign({ held, deliveredBy, queued, announced }, changes) })
}

/** Whether all of a body's content is on this device, and the row's store may serve it. */
export function isHeld(row: Row, body: Body): boolean {
  return body.content.size === 0 || (row.holding.held?.includes(bodyKey(body)) ?? false)
}

export function lackingBranches(row: Row): Branch[] {
  return row.slot ? branchesOf(row.state).filter(({ version }) => !isHeld(row, version.value)) : []
}

/** Whether the Collector is to fetch content for the file. */
export function isQueued(row: Row | undefined): boolean {
  return !!row?.holding.queued
}

export function queuedBranches(row: Row): Branch[] {
  const { queued } = row.holding
  return queued ? lackingBranches(row).filter(({ key }) => queued.keys.includes(key)) : []
}

export function inConflict(row: Row | undefined): boolean {
  return !!row?.slot && (row.state.body?.heads.length ?? 0) > 1 && branchesOf(row.state).length > 1
}

export type Presence = 'pinned' | 'on-demand' | 'expelled'

/** Marks an object that no peer has been told of: ignored, special, or about to be replicated. */
export interface LocalOnly {
  /** The type bits and device number of a FIFO, socket or device node. */
  readonly special?: { readonly type: number; readonly rdev: number }
  /**
   * The replicated file whose identity and history this one takes over when it is replicated. It is set when a file is
   * moved to an ignored name, or when a program saves by putting a new file in the place of an old one.
   */
  readonly was?: FormerIdentity
}

/** A replicated file, and the place that it had before a program moved it aside or deleted it. */
export interface FormerIdentity {
  readonly id: ObjectId
  readonly place: Place
  readonly at: Position
  /** The key of the bytes that it showed. */
  readonly bytes: string | undefined
}

/** One object on this device. Only `state` and `aliases` are replicated. The rest is derived from them, or local. */
export interface Row extends Ref {
  /** The join of all records about the object: one multi-value register for each part. */
  readonly state: ObjectState
  readonly aliases?: readonly ObjectId[]
  readonly digest?: Digest
  /** The number by which programs know the file. It passes to another row when a save or a migration replaces this one. */
  readonly inode: number
  /** When the row last changed on this device, in milliseconds. */
  readonly ctime: number
  /** Where it shows in the tree. A store's root and a deleted object have no slot. */
  readonly slot?: Position
  /** Where a folder stands because the place that it claims would close a cycle. */
  readonly displaced?: Position
  /** The body that a program reads at the file's name. It lags behind `state` until the next one has arrived whole. */
  readonly shown?: SeenBody
  readonly holding: Holding
  /** What the user chose for it on this device. Its descendants inherit that. */
  readonly presence?: Presence
  readonly local?: LocalOnly
  /** A folder's mtime, if its entries have changed here since its mtime was last written as a record. */
  readonly touched?: bigint
  /** If this device made the object: how many commits its store had then. See `Editor.isUnsent`. */
  readonly madeAfter?: number
  /** The position in the log at which this device learned of the object. Without it, it counts as the start. */
  readonly knownAt?: number
  /** The position at which it learned of the latest deletion. See snapshots/device-progress.ts for both. */
  readonly deletedAt?: number
  /** A snapshot has left it out, so it is no part of the store. The row stays while the trash or a program needs it. */
  readonly forgotten?: true
  /** For a leftover: when it was first exported, as a stamp of `OwnTime`. It expires from then on. */
  readonly exportedAt?: number
}

/** A forgotten file that still shows, because a Team Server never saw it deleted and may have its last copy. */
export function isLeftover(row: Row | undefined): row is Row & { forgotten: true } {
  return !!(row?.forgotten && row.slot && row.state.body)
}

/** Like `{ ...row, ...changes }`, but every result has one hidden class in V8, which keeps all uses of rows fast. */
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
    knownAt: row.knownAt,
    deletedAt: row.deletedAt,
    forgotten: row.forgotten,
    exportedAt: row.exportedAt,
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

/** An anchor counts as a folder, since users see it as one. */
export function isFolder({ id }: Ref): boolean {
  return kindOf(id) === 'folder' || kindOf(id) === 'anchor'
}
