/**
 * A machine that is reverted with its memory goes on with the lanes that it had, and so gives new versions the dots of
 * others. Joining then drops one of the two, and a later version on one side replaces the other side's unseen.
 * The cure is to write such a version again under a dot of its own.
 */
import { bodyKey } from './branches.js'
import { sha256 } from './ids.js'
import { isEmigrant } from './places.js'
import type { ObjectRecord, VersionRecord } from './records.js'
import { fingerprintOf, type Version } from './register.js'
import { coversInOrder, joinVectors, LANE_BYTES, makeDot, type Dot } from './version-vector.js'

/** Every device works out the same dot, so any number of them may do this. The version replaces its old self. */
export function underOwnDot<Value>(version: Version<Value>): Version<Value> {
  const lane = sha256(fingerprintOf(version)).slice(0, LANE_BYTES * 2)
  return { ...version, dot: makeDot(lane, 1), follows: [version.dot] }
}

export function rewritten(record: VersionRecord): VersionRecord {
  return { ...record, version: underOwnDot<unknown>(record.version) } as VersionRecord
}

export function reusesDot(a: VersionRecord, b: VersionRecord): boolean {
  if (a.type !== 'body' || b.type !== 'body' || a.version.dot !== b.version.dot) return false
  return bodyKey(a.version.value) !== bodyKey(b.version.value)
}

export function isVersion(record: { readonly type: string }): record is VersionRecord {
  return 'object' in record && 'version' in record
}

/**
 * Each side of a fork is given as its records, oldest first. Returns the versions that share their dot with another
 * version, and that their own side has not replaced or deleted. Those of `listed` that are on no side count as one more
 * side. It may have gaps, so any of its versions stands for the earlier ticks of its lane too.
 */
export function endangered(
  sides: readonly (readonly ObjectRecord[])[],
  listed: readonly VersionRecord[] = [],
): VersionRecord[] {
  const versions = sides.map((records) => records.filter(isVersion))
  const known = new Set(versions.flat().map(({ version }) => fingerprintOf(version)))
  const rest = listed.filter(({ version }) => !known.has(fingerprintOf(version)))
  const reached = joinVectors(
    rest.map(({ version }) => version.dot),
    [],
  )
  const meanings = new Map<Dot, Set<string>>()
  for (const { version } of [...versions.flat(), ...rest])
    meanings.set(version.dot, (meanings.get(version.dot) ?? new Set<string>()).add(fingerprintOf(version)))
  return [...versions, rest].flatMap((side) =>
    survivorsOf(side).filter(
      ({ version: { dot } }) =>
        (meanings.get(dot)?.size ?? 0) > 1 || (side !== rest && coversInOrder(reached, dot)),
    ),
  )
}

/** The versions among these records that no other of them replaces or deletes. */
export function survivorsOf(records: readonly ObjectRecord[]): VersionRecord[] {
  const versions = records.filter(isVersion)
  const ended = new Set(versions.flatMap(endedBy))
  return versions.filter(({ version }) => !ended.has(version.dot))
}

/** A move to another store names the versions that it took along. They live on there, where the other side follows. */
function endedBy({ type, version }: VersionRecord): Dot[] {
  const deleted = type === 'place' && !isEmigrant(version.value) ? version.value.seen : undefined
  return [...version.follows, ...(deleted ?? [])]
}
