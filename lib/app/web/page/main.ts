import { messageOf } from '../../../base/errors.js'
import type { DeviceStatus } from '../../../features/status/results.js'
import type { Path } from '../../../model/ids.js'
import { fragment, parseFragment, VIEWS, type View } from '../shared/route.js'
import { call, keepDrawing, refresh, Unreachable, type Draw } from './common/client.js'
import { h, render, type Child } from './common/dom.js'
import { lastName } from './common/format.js'
import { icon, type Icon } from './common/icons.js'
import { badge, button, empty, linkButton, sentence } from './common/parts.js'
import { listenToKeyboard } from './keyboard.js'
import { conflictsView } from './views/conflicts.js'
import { filesView } from './views/files.js'
import { historyView } from './views/history.js'
import { healthOf, overviewView } from './views/overview.js'
import { sharingView } from './views/sharing.js'
import { trashView } from './views/trash.js'

/** `open` runs once for each visit. What the user has chosen in the view lives in its closure. */
const PAGES: Record<View, { title: string; symbol: Icon; open: (path: Path) => Draw }> = {
  overview: { title: 'Overview', symbol: 'overview', open: overviewView },
  files: { title: 'Files', symbol: 'folder', open: filesView },
  conflicts: { title: 'Conflicts', symbol: 'conflict', open: conflictsView },
  history: { title: 'History', symbol: 'history', open: historyView },
  trash: { title: 'Trash', symbol: 'trash', open: trashView },
  share: { title: 'Sharing', symbol: 'share', open: sharingView },
}

/** Without a status, the daemon cannot be reached. */
function sidebar(current: View, status: DeviceStatus | undefined): Child {
  const section = current === 'history' ? 'files' : current
  const [, tone = 'bad', health = 'Not running'] = status ? healthOf(status) : []
  const links = VIEWS.filter((view) => view !== 'history').map((view, index) =>
    h(
      'a',
      { href: fragment(view), 'aria-current': view === section && 'page', 'aria-keyshortcuts': index + 1 },
      icon(PAGES[view].symbol),
      h('span.grow', {}, PAGES[view].title),
      view === 'conflicts' && !!status?.conflicts && badge(String(status.conflicts), 'warn'),
    ),
  )
  const name = h('div.title', {}, status?.device.name)
  const state = h('div.detail', {}, health)
  return [
    h('div.brand', {}, h('img', { src: 'static/icon.svg', alt: '' }), 'bbfs'),
    h('nav', { 'aria-label': 'Sections' }, links),
    h('div.self', {}, h('span.dot', { class: tone }), h('div.grow', {}, name, state)),
  ]
}

const main = document.querySelector('main') as HTMLElement
let visit: { address: string; draw: Draw } | undefined

async function drawPage(): Promise<void> {
  const address = location.hash
  const { view, path } = parseFragment(address)
  const arriving = visit?.address !== address
  const first = !visit
  if (!visit || arriving) visit = { address, draw: PAGES[view].open(path) }
  let status: DeviceStatus | undefined
  let content: Child
  try {
    status = await call('status')
    content = await visit.draw(status)
  } catch (error) {
    content = failure(error)
  }
  if (address !== location.hash) return
  document.title = `${lastName(path) || PAGES[view].title} – bbfs`
  render(document.querySelector('#sidebar') as Element, sidebar(view, status))
  render(main, h('div.view', { key: address }, content))
  if (!arriving) return
  scrollTo(0, 0)
  if (!first) main.focus({ preventScroll: true })
  main.querySelector('.sought')?.scrollIntoView({ block: 'center' })
}

function failure(error: unknown): Child {
  const text = sentence(messageOf(error))
  if (error instanceof Unreachable)
    return empty('absent', 'Not connected', text, button('Try again', refresh))
  return empty('warning', 'This cannot be shown', text, linkButton('Go to Files', fragment('files')))
}

addEventListener('hashchange', refresh)
listenToKeyboard()
keepDrawing(drawPage)
