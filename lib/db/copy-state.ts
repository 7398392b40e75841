import type { Change } from './changes.js'
import { addTo, END_KEY, tallyOf, toRecord, valueIn, type Tally } from './records.js'
import { decodeValue, encodeValue } from './values.js'

/** The key of the CopyState. It is the one record that no tally counts. */
export const STATE_KEY = '\0copy'

/** A place in the recovery copy: a file, and the number of the first batch to read from there. */
export interface Start {
  readonly file: number
  readonly batch: number
  /** What `CopyState.written` was before that batch. */
  readonly written?: number
}

/** A walk through all records while they are being changed. It tallies those below `next`. */
export interface Walk extends Tally {
  next: string
}

/** Ends every batch, in the database and in the recovery copy alike. */
export interface CopyState {
  /** The number of this batch. */
  batch: number
  /** Where this batch begins in the recovery copy. */
  file: number
  offset: number
  /** The bytes of all the batches so far, before they were compressed. */
  written?: number
  /** Of all records. It is unknown until the first pass has ended. */
  tally?: Tally
  /** The batches from here on hold every record. Undefined while the copy is incomplete. */
  base?: Start
  /** The pass under way, which copies every record anew and then becomes the base. */
  pass?: Start & Walk
}

export const NO_COPY: Readonly<CopyState> = { batch: 0, file: 0, offset: 0 }

export function stateChange(state: CopyState): Change {
  return { key: STATE_KEY, value: toRecord(STATE_KEY, encodeValue(state)) }
}

export function stateIn(record: Buffer | undefined): CopyState | undefined {
  const value = record && valueIn(STATE_KEY, record)
  return value && (decodeValue(value) as CopyState)
}

/** Moves a walk on by about `bytes`, and returns the records that it passed. It has ended once `next` is END_KEY. */
export function advance(
  walk: Walk,
  source: { range(from: string, to: string): Iterable<[string, Buffer]> },
  bytes: number,
): Change[] {
  const passed: Change[] = []
  const tally = { sum: 0, bytes: 0 }
  let next = END_KEY
  for (const [key, value] of source.range(walk.next, END_KEY)) {
    if (key === STATE_KEY) continue
    if (tally.bytes >= bytes) {
      next = key
      break
    }
    passed.push({ key, value })
    addTo(tally, tallyOf(key, value))
  }
  walk.next = next
  addTo(walk, tally)
  return passed
}
