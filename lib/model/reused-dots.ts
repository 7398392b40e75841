/**
 * A machine that is reverted with its memory goes on with the lanes that it had, and so gives new versions the dots of
 * others. Joining then drops one of the two, and a later version on one side replaces the other side's unseen.
 * The cure is to write such a version again under a dot of its own.
 */
import { sha256 } from './ids.js'
import type { ObjectRecord, VersionRecord } from './records.js'
import { fingerprintOf, type Version } from './register.js'
import { LANE_BYTES, makeDot } from './version-vector.js'

/** Every device works out the same dot, so any number of them may do this. The version replaces its old self. */
export function underOwnDot<Value>(version: Version<Value>): Version<Value> {
  const lane = sha256(fingerprintOf(version)).slice(0, LANE_BYTES * 2)
  return { ...version, dot: makeDot(lane, 1), follows: [version.dot] }
}

export function rewritten(record: VersionRecord): VersionRecord {
  return { ...record, version: underOwnDot<unknown>(record.version) } as VersionRecord
}

export function isVersion(record: { readonly type: string }): record is VersionRecord {
  return 'object' in record && 'version' in record
}

/**
 * Each side of a fork is given as its records, oldest first. Returns the versions that share their dot with another
 * version, and that their own side has not replaced or deleted.
 */
export function endangered(sides: readonly (readonly ObjectRecord[])[]): VersionRecord[] {
  const keyOf = ({ object }: VersionRecord, dot: string): string => object + dot
  const versions = sides.map((records) => records.filter(isVersion))
  const meanings = new Map<string, Set<string>>()
  for (const record of versions.flat()) {
    const key = keyOf(record, record.version.dot)
    meanings.set(key, (meanings.get(key) ?? new Set<string>()).add(fingerprintOf(record.version)))
  }
  return versions.flatMap((side) => {
    const ended = new Set(
      side.flatMap((record) => {
        const seen = record.type === 'place' ? (record.version.value.seen ?? []) : []
        return [...record.version.follows, ...seen].map((dot) => keyOf(record, dot))
      }),
    )
    return side.filter((record) => {
      const key = keyOf(record, record.version.dot)
      return !ended.has(key) && (meanings.get(key)?.size ?? 0) > 1
    })
  })
}
