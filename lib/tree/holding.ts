import { bodyKey, branchesOf, type Branch } from '../model/branches.js'
import type { UserId } from '../model/ids.js'
import type { Body } from '../model/object.js'
import { amended, type Row } from './rows.js'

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
