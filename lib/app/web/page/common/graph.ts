import type { VersionInfo } from '../../../../features/history/labels.js'
import { h, type Child, type Markup } from './dom.js'
import { bytes, exactTime } from './format.js'
import { layOut, type Junction } from './graph-layout.js'

const COLUMN_WIDTH = 22
const COLOURS = 4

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
    const label = [
      h('span.title', {}, h('strong', {}, version.device), badges),
      h('span.detail', {}, `${version.user} · ${exactTime(version.time)} · ${bytes(version.size)}`),
    ]
    return h(
      'li.row.version',
      { key: version.version, class: selected && 'selected' },
      drawing(junctions[index] as Junction, columns * COLUMN_WIDTH, head),
      h(
        'div.grow.entry',
        {},
        choose
          ? h(
              'button.grow.choose',
              { type: 'button', 'aria-pressed': String(selected), onclick: choose },
              label,
            )
          : h('div.grow', {}, label),
        actions && h('div.actions', {}, actions),
      ),
    )
  })
  return h('ol.rows.graph', {}, rows)
}

/** The lines stretch to the row's height, whatever that is; the dot stays round. */
function drawing({ column, arriving, leaving, passing }: Junction, width: number, head: boolean): Markup {
  const x = (of: number): number => (of + 0.5) * COLUMN_WIDTH
  const colour = (of: number): string => `line-${of % COLOURS}`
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
