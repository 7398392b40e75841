/** Which replaced versions of a file are worth keeping. */
import type { Dot } from './version-vector.js'

export interface Replaced {
  readonly dot: Dot
  readonly device: string
  readonly madeAt: number
  /** When its successor was made. Both times are by their authors' clocks. */
  readonly replacedAt: number
  /** How long this device has known that it is replaced. */
  readonly age: number
}

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3600_000, 86_400_000]
/** So many of the newest are never thinned. */
const NEWEST = 20
/** Up to each age, the interval that history is thinned to. */
const STAGES: readonly (readonly [age: number, interval: number])[] = [
  [5 * MINUTE, 30 * SECOND],
  [HOUR, 5 * MINUTE],
  [DAY, HOUR],
  [Infinity, DAY],
]

/**
 * Of each device's versions that were replaced within one interval, two stay: the first, which was current when
 * the interval began, and the one that stood longest, so that finished work outlives the burst that replaced it.
 */
export function versionsToDrop(versions: readonly Replaced[]): Set<Dot> {
  const oldestFirst = versions.toSorted((a, b) => b.age - a.age || a.replacedAt - b.replacedAt)
  const stood = ({ madeAt, replacedAt }: Replaced): number => replacedAt - madeAt
  const intervals = new Map<string, [first: Replaced, longest: Replaced]>()
  for (const version of oldestFirst) {
    const { device, replacedAt, age } = version
    const [, interval] = STAGES.find(([limit]) => age < limit) ?? [0, DAY]
    const key = `${device} ${interval} ${Math.floor(replacedAt / interval)}`
    const [first, longest] = intervals.get(key) ?? [version, version]
    intervals.set(key, [first, stood(version) > stood(longest) ? version : longest])
  }
  const kept = new Set([...intervals.values(), oldestFirst.slice(-NEWEST)].flat())
  return new Set(oldestFirst.filter((version) => !kept.has(version)).map(({ dot }) => dot))
}
