import { encodeChanges, type Change } from './changes.js'
import { CheckedReader } from './checked-reader.js'
import { advance, STATE_KEY, stateChange, stateIn, type CopyState } from './copy-state.js'
import type { RawBackend } from './disk.js'
import { recordsInBatch } from './packed-batch.js'
import { DatabaseDamage, END_KEY, FIRST_KEY, valueIn, type Tally } from './records.js'
import type { RecoveryCopy } from './recovery-copy.js'

const WRITE_BYTES = 8 * 1024 * 1024

/** Checks every record of a database that nothing is writing to. Throws DatabaseDamage. */
export function tallyAll(backend: RawBackend): Tally {
  const reader = new CheckedReader(backend)
  const walk = { next: FIRST_KEY, sum: 0, bytes: 0 }
  while (walk.next !== END_KEY) advance(walk, reader, WRITE_BYTES)
  return { sum: walk.sum, bytes: walk.bytes }
}

export function checkTally(found: Tally, expected: Tally | undefined): void {
  if (expected && found.sum !== expected.sum)
    throw new DatabaseDamage('some records are missing or out of date')
}

/**
 * Fills an empty database from the recovery copy. If the copy is incomplete or damaged too, it adds the sound records
 * of the `old` database. Returns whether the result is known to be exactly what was last written.
 */
export function refill(fresh: RawBackend, copy: RecoveryCopy, old: RawBackend | undefined): boolean {
  const copied = copy.lastState()
  const stored = old && unlessDamaged(() => stateIn(old.get(STATE_KEY)))
  const state = stored && stored.batch > (copied?.batch ?? 0) ? stored : copied
  if (!state) throw new DatabaseDamage('its recovery copy cannot be read')

  writeAll(fresh, changesSince(copy, state, 0))
  const reachesEnd = stored?.batch === state.batch || !copy.hasLostTail(state)
  const isWhole = state === copied && reachesEnd && Array.from(copy.check(state)).at(-1) === state.batch
  if (!isWhole && old && tallyAll(fresh).sum !== state.tally?.sum) {
    writeAll(fresh, soundRecords(old))
    if (stored) writeAll(fresh, changesSince(copy, state, stored.batch))
  }
  const tally = tallyAll(fresh)
  // With no base, the next write begins a new copy.
  const base = isWhole ? state.base : undefined
  fresh.writeSync(encodeChanges([stateChange({ ...state, tally, base, pass: undefined })]))
  return isWhole || (reachesEnd && tally.sum === state.tally?.sum)
}

function* changesSince(copy: RecoveryCopy, state: CopyState, batch: number): Generator<Change> {
  for (const entry of copy.read(state.base?.file ?? 0))
    if (entry.sequence > batch && entry.sequence <= state.batch) yield* recordsInBatch(entry)
}

function* soundRecords(old: RawBackend): Generator<Change> {
  const entries = old.range(FIRST_KEY, END_KEY)
  try {
    for (let next; (next = unlessDamaged(() => entries.next())) && !next.done;) {
      const [key, value] = next.value
      if (valueIn(key, value)) yield { key, value }
    }
  } finally {
    entries.return?.()
  }
}

export function writeAll(backend: RawBackend, changes: Iterable<Change>): void {
  let [gathered, bytes]: [Change[], number] = [[], 0]
  for (const change of changes) {
    gathered.push(change)
    bytes += change.key.length + (change.value?.length ?? 0)
    if (bytes < WRITE_BYTES) continue
    backend.writeSync(encodeChanges(gathered))
    ;[gathered, bytes] = [[], 0]
  }
  backend.writeSync(encodeChanges(gathered))
}

export function unlessDamaged<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch (error) {
    if (!(error instanceof DatabaseDamage)) throw error
    return undefined
  }
}
