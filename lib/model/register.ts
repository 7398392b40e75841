import type { DeviceId } from './ids.js'
import { MAX_DOTS } from './limits.js'
import { coversInOrder, joinVectors, type Dot, type VersionVector } from './version-vector.js'

export interface Version<Value> {
  readonly dot: Dot
  /** The versions that its author saw and replaced. */
  readonly follows: readonly Dot[]
  readonly device: DeviceId
  /** The author's wall clock in milliseconds, for people to read. */
  readonly time: number
  /** Resolving or restoring a conflict writes a branch again, with its own `device` and `time`. This is when. */
  readonly restated?: number
  /** If nothing proves that `device` wrote it: the device that said so. See tree/attribution.ts. */
  readonly signer?: DeviceId
  readonly value: Value
}

/** The device that is known to answer for a version. Users are shown this one. */
export function authorOf({ device, signer }: Pick<Version<unknown>, 'device' | 'signer'>): DeviceId {
  return signer ?? device
}

export function signedBy<Value>(version: Version<Value>, signer: DeviceId): Version<Value> {
  if (signer === authorOf(version)) return version
  return { ...version, signer: signer === version.device ? undefined : signer }
}

/** Devices may differ on a version's signer, so that does not count. */
export function isSameVersion(a: Version<unknown>, b: Version<unknown>): boolean {
  return a.dot === b.dot && fingerprintOf(a) === fingerprintOf(b)
}

export function fingerprintOf(version: Version<unknown>): string {
  return canonical({ ...version, signer: undefined })
}

/** When a version took effect. */
export function changeTime({ time, restated }: Version<unknown>): number {
  return restated ?? time
}

/** One part of an object: its concurrent versions in order of dot, and a vector of all that were replaced. */
export interface Register<Value> {
  readonly heads: readonly Version<Value>[]
  readonly replaced: VersionVector
}

export function registerOf<Value>(version: Version<Value>): Register<Value> {
  if (version.follows.length === 0) return { heads: [version], replaced: version.follows }
  return joinRegisters({ heads: [version], replaced: version.follows }, { heads: [], replaced: [] })
}

/** Commutative, associative and idempotent. */
export function joinRegisters<Value>(a: Register<Value>, b: Register<Value>): Register<Value> {
  const replaced = joinVectors(a.replaced, b.replaced)
  const live = a.heads.concat(b.heads).filter((head) => !coversInOrder(replaced, head.dot))
  if (live.length < 2) return { heads: live, replaced }
  const heads = live
    .sort(compareVersions)
    .filter((head, index, sorted) => head.dot !== sorted[index - 1]?.dot)
  return { heads, replaced }
}

/** If two versions have one dot, all devices must keep the same one. Of two copies of a version, the proved one stays. */
function compareVersions<Value>(a: Version<Value>, b: Version<Value>): number {
  return (
    compare(a.dot, b.dot) ||
    compare(fingerprintOf(a), fingerprintOf(b)) ||
    compare(a.signer ?? '', b.signer ?? '')
  )
}

function canonical(value: unknown): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(String(value))
  const fields = Object.entries(value).filter(([, field]) => field !== undefined)
  return `{${fields
    .map(([key, field]) => `${key}:${canonical(field)}`)
    .sort()
    .join()}}`
}

/** Whether the register has that version, or has replaced it. */
export function hasSeen(register: Register<unknown> | undefined, dot: Dot): boolean {
  return (
    !!register && (register.heads.some((head) => head.dot === dot) || coversInOrder(register.replaced, dot))
  )
}

export function compare<Value extends string | number | bigint>(a: Value, b: Value): number {
  return a < b ? -1 : a > b ? 1 : 0
}

export function greatest<Item>(
  items: readonly Item[],
  order: (a: Item, b: Item) => number,
): Item | undefined {
  let best: Item | undefined
  for (const item of items) if (best === undefined || order(item, best) > 0) best = item
  return best
}

/** Gives at most MAX_DOTS, which is all that one new version can follow. A later version replaces the rest. */
export function dotsOf(versions: readonly Version<unknown>[] = []): Dot[] {
  return versions.slice(0, MAX_DOTS).map((version) => version.dot)
}
