/** Which replaced versions of a file are worth keeping. */
import type { Dot } from './version-vector.js'

export interface Replaced {
  readonly dot: Dot
  readonly device: string
  /** When its successor came. */
  readonly replacedAt: number
}

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3600_000, 86_400_000]
/** So many of the newest are never thinned. */
const NEWEST = 20
/** Up to each age, one version for each interval. */
const STAGES: readonly (readonly [age: number, interval: number])[] = [
  [5 * MINUTE, 30 * SECOND],
  [HOUR, 5 * MINUTE],
  [DAY, HOUR],
  [Infinity, DAY],
]

/**
 * Of each device's versions that were replaced within one interval, the first stays. That is the one that was
 * current when the interval began, so a version that stood for long outlives the burst that replaced it.
 */
export function versionsToDrop(versions: readonly Replaced[], now: number): Set<Dot> {
  const oldestFirst = versions.toSorted((a, b) => a.replacedAt - b.replacedAt)
  const intervals = new Set<string>()
  const drop = new Set<Dot>()
  for (const [index, { dot, device, replacedAt }] of oldestFirst.entries()) {
    const age = now - replacedAt
    const [, interval] = STAGES.find(([limit]) => age < limit) ?? [0, DAY]
    const key = `${device} ${interval} ${Math.floor(replacedAt / interval)}`
    if (intervals.has(key) && index < oldestFirst.length - NEWEST) drop.add(dot)
    else intervals.add(key)
  }
  return drop
}
