/** Lays a version graph out in columns. Versions come newest first, each before its parents. */
import type { VersionInfo } from '../../../features/history/labels.js'

export interface Junction {
  readonly lane: number
  /** The lanes that come from above and end at this version. */
  readonly arriving: number[]
  /** The lanes on which its parents lie. */
  readonly leaving: number[]
  readonly passing: number[]
}

export function layOut(versions: readonly Pick<VersionInfo, 'version' | 'parents'>[]): Junction[] {
  const listed = new Set(versions.map(({ version }) => version))
  /** The version that each lane leads to. */
  const lanes: (string | undefined)[] = []
  const where = (test: (awaited?: string) => boolean): number[] =>
    lanes.flatMap((it, lane) => (test(it) ? lane : []))
  const free = (): number => where((it) => it === undefined)[0] ?? lanes.length
  return versions.map(({ version, parents }) => {
    const arriving = where((it) => it === version)
    const passing = where((it) => it !== undefined && it !== version)
    const lane = arriving[0] ?? free()
    for (const ended of [lane, ...arriving]) lanes[ended] = undefined
    const leaving = parents
      .filter((parent) => listed.has(parent))
      .map((parent, rank) => {
        const next = rank === 0 ? lane : free()
        lanes[next] = parent
        return next
      })
    return { lane, arriving, leaving, passing }
  })
}
