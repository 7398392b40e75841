import type { DeviceStatus } from '../../../features/status/results.js'
import { h, type Child } from './common/dom.js'
import { healthOf } from './common/health.js'
import { icon, type Icon } from './common/icons.js'
import { badge } from './common/parts.js'
import { fragment, type View } from '../shared/route.js'

export const TITLES: Record<View, string> = {
  overview: 'Overview',
  files: 'Files',
  conflicts: 'Conflicts',
  history: 'History',
  trash: 'Trash',
  share: 'Sharing',
}

const SECTIONS: [View, Icon][] = [
  ['overview', 'overview'],
  ['files', 'folder'],
  ['conflicts', 'conflict'],
  ['trash', 'trash'],
  ['share', 'share'],
]

/** Without a status, the daemon cannot be reached. */
export function sidebar(current: View, status: DeviceStatus | undefined): Child {
  const section = current === 'history' ? 'files' : current
  const health = status && healthOf(status)
  const links = SECTIONS.map(([view, symbol], index) =>
    h(
      'a',
      { href: fragment(view), 'aria-current': view === section && 'page', 'aria-keyshortcuts': index + 1 },
      icon(symbol),
      h('span.grow', {}, TITLES[view]),
      view === 'conflicts' && !!status?.conflicts && badge(String(status.conflicts), 'warn'),
    ),
  )
  return [
    h('div.brand', {}, h('img', { src: 'static/icon.svg', alt: '' }), 'bbfs'),
    h('nav', { 'aria-label': 'Sections' }, links),
    h(
      'div.self',
      {},
      h('span.dot', { class: health?.tone ?? 'bad' }),
      h(
        'div.grow',
        {},
        h('div.title', {}, status?.device.name),
        h('div.detail', {}, health?.title ?? 'Not running'),
      ),
    ),
  ]
}
