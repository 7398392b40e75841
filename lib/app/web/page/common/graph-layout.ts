/** Lays a version graph out in columns. Versions come newest first, each before its parents. */
import type { VersionInfo } from '../../../../features/history/labels.js'

export interface Junction {
  readonly column: number
  /** The columns that come from above and end at this version. */
  readonly arriving: number[]
  /** The columns on which its parents lie. */
  readonly leaving: number[]
  readonly passing: number[]
}

export function layOut(versions: readonly Pick<VersionInfo, 'version' | 'parents'>[]): Junction[] {
  const listed = new Set(versions.map(({ version }) => version))
  /** The version that each column leads to. */
  const columns: (string | undefined)[] = []
  const where = (test: (awaited?: string) => boolean): number[] =>
    columns.flatMap((it, column) => (test(it) ? column : []))
  const free = (): number => where((it) => it === undefined)[0] ?? columns.length
  return versions.map(({ version, parents }) => {
    const arriving = where((it) => it === version)
    const passing = where((it) => it !== undefined && it !== version)
    const column = arriving[0] ?? free()
    for (const ended of [column, ...arriving]) columns[ended] = undefined
    const leaving = parents
      .filter((parent) => listed.has(parent))
      .map((parent, rank) => {
        const next = rank === 0 ? column : free()
        columns[next] = parent
        return next
      })
    return { column, arriving, leaving, passing }
  })
}
