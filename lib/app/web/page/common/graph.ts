import type { VersionInfo } from '../../../../features/history/versions.js'
import { h, type Child, type Markup } from './dom.js'
import { bytes, exactTime } from './format.js'
import { actionBar } from './parts.js'

const COLUMN_WIDTH = 22
const TONES = ['accent', 'other', 'good', 'warn']

export interface Decoration {
  readonly badges?: Child
  readonly actions?: Child
  /** Drawn as a solid dot. */
  readonly head: boolean
  readonly selected?: boolean
  readonly choose?: () => void
}

/** Versions as rows, newest first, with the lines of their descent beside them. */
export function versionGraph<Version extends VersionInfo>(
  versions: readonly Version[],
  decorate: (version: Version) => Decoration,
): Markup {
  const junctions = layOut(versions)
  const columns = 1 + Math.max(0, ...junctions.flatMap(({ column, leaving }) => [column, ...leaving]))
  const rows = versions.map((version, index) => {
    const { badges, actions, head, selected, choose } = decorate(version)
    const claim = version.claimedFrom ? ` (says it is from ${version.claimedFrom})` : ''
    const label = [
      h('span.title', {}, h('strong', {}, version.device), badges),
      h('span.detail', {}, `${version.user}${claim} · ${exactTime(version.time)} · ${bytes(version.size)}`),
    ]
    const text = choose
      ? h('button.grow.choose', { type: 'button', 'aria-pressed': String(selected), onclick: choose }, label)
      : h('div.grow', {}, label)
    const entry = h('div.grow.entry', {}, text, actions && actionBar(actions))
    const lines = drawing(junctions[index] as Junction, columns * COLUMN_WIDTH, head)
    return h('li.row.version', { key: version.version, class: selected && 'selected' }, lines, entry)
  })
  return h('ol.rows.graph', {}, rows)
}

/** The lines stretch to the row's height, whatever that is; the dot stays round. */
function drawing({ column, arriving, leaving, passing }: Junction, width: number, head: boolean): Markup {
  const x = (of: number): number => (of + 0.5) * COLUMN_WIDTH
  const colour = (of: number): string | undefined => TONES[of % TONES.length]
  const line = (of: number, d: string): Markup => h('path', { class: colour(of), d })
  return h(
    'svg.graph-lines',
    { width, 'aria-hidden': 'true' },
    h(
      'svg',
      { viewBox: `0 0 ${width} 100`, preserveAspectRatio: 'none' },
      passing.map((it) => line(it, `M${x(it)} 0V100`)),
      arriving.map((it) => line(it, `M${x(it)} 0Q${x(it)} 50 ${x(column)} 50`)),
      leaving.map((it) => line(it, `M${x(column)} 50Q${x(it)} 50 ${x(it)} 100`)),
    ),
    h('circle', { class: `${colour(column)} ${head ? 'head' : ''}`, cx: x(column), cy: '50%', r: 5 }),
  )
}

interface Junction {
  readonly column: number
  /** The columns that come from above and end at this version. */
  readonly arriving: number[]
  /** The columns on which its parents lie. */
  readonly leaving: number[]
  readonly passing: number[]
}

/** Lays a version graph out in columns. Versions come newest first, each before its parents. */
function layOut(versions: readonly Pick<VersionInfo, 'version' | 'parents'>[]): Junction[] {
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
