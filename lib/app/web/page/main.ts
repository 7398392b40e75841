import type { DeviceStatus } from '../../../features/status/results.js'
import { call, messageOf, Unreachable } from './common/client.js'
import { h, render, type Child } from './common/dom.js'
import { lastName } from './common/format.js'
import { listenToKeyboard } from './keyboard.js'
import { keepDrawing, refresh } from './common/live.js'
import { button, empty, linkButton, sentence } from './common/parts.js'
import { fragment, parseFragment, type View } from '../shared/route.js'
import { sidebar, TITLES } from './sidebar.js'
import { conflictsView } from './views/conflicts.js'
import { filesView } from './views/files.js'
import { historyView } from './views/history.js'
import { overviewView } from './views/overview.js'
import { sharingView } from './views/sharing.js'
import { trashView } from './views/trash.js'
import type { Draw, OpenView } from './views/view.js'

const OPENERS: Record<View, OpenView> = {
  overview: overviewView,
  files: filesView,
  conflicts: conflictsView,
  history: historyView,
  trash: trashView,
  share: sharingView,
}

const main = document.querySelector('main') as HTMLElement
let visit: { address: string; draw: Draw } | undefined

async function drawPage(): Promise<void> {
  const address = location.hash
  const { view, path } = parseFragment(address)
  const arriving = visit?.address !== address
  const first = !visit
  if (!visit || arriving) visit = { address, draw: OPENERS[view](path) }
  let status: DeviceStatus | undefined
  let content: Child
  try {
    status = await call('status')
    content = await visit.draw(status)
  } catch (error) {
    content = failure(error)
  }
  if (address !== location.hash) return
  document.title = `${lastName(path) || TITLES[view]} – bbfs`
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
