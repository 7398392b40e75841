import { sha256 } from './ids.js'

/**
 * Names one version: a lane (16 hex digits) and a tick in it (8). A lane is a chain of versions of one part
 * of one object, written in one run by one writer, in which each tick comes after the one before is replaced.
 * Lanes are random and never outlive the run, so no restored backup or clone can reuse a tick, and
 * versions of different objects never compare. A machine that is reverted with its memory can: see reused-dots.ts.
 */
export type Dot = string & { readonly brand: 'dot' }

/** The greatest tick of each lane, in order. It covers every tick up to those. */
export type VersionVector = readonly Dot[]

export const LANE_BYTES = 8
export const DOT_BYTES = 12
const LANE_DIGITS = LANE_BYTES * 2

export function makeDot(lane: string, tick: number): Dot {
  return (lane + tick.toString(16).padStart(8, '0')) as Dot
}

export function laneOf(dot: Dot): string {
  return dot.slice(0, LANE_DIGITS)
}

/**
 * The same lane or dot, with `part` as the lane's last digit. Lanes that begin in one change to an object differ only
 * there, so that they take little room on disk.
 */
export function siblingOf<Text extends string>(laneOrDot: Text, part: number): Text {
  return (laneOrDot.slice(0, LANE_DIGITS - 1) + part.toString(16) + laneOrDot.slice(LANE_DIGITS)) as Text
}

export function tickOf(dot: Dot): number {
  return parseInt(dot.slice(LANE_DIGITS), 16)
}

export function covers(dots: readonly Dot[], dot: Dot): boolean {
  const lane = laneOf(dot)
  return dots.some((entry) => entry >= dot && entry.startsWith(lane))
}

/** The same by bisection, for a vector that `joinVectors` made. */
export function coversInOrder(vector: VersionVector, dot: Dot): boolean {
  let [low, high] = [0, vector.length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if ((vector[middle] as Dot) < dot) low = middle + 1
    else high = middle
  }
  return vector[low]?.startsWith(laneOf(dot)) ?? false
}

export function joinVectors(a: readonly Dot[], b: readonly Dot[]): VersionVector {
  const sorted = a.concat(b)
  if (sorted.length < 2) return sorted
  sorted.sort()
  return sorted.filter((dot, index) => !sorted[index + 1]?.startsWith(laneOf(dot)))
}

/** The name by which users know a version. */
export function versionLabel(dot: Dot): string {
  return sha256(dot).slice(0, 12)
}
