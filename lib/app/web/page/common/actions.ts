/** Runs what the user asked for, and says in a corner how it went. */
import { messageOf } from './client.js'
import { h, render, type Markup } from './dom.js'
import { icon } from './icons.js'
import { refresh } from './live.js'
import { button, sentence } from './parts.js'

const SHOWN_MS = 5000

const toasts = new Map<number, Markup>()
let lastId = 0

function show(id: number, toast?: Markup): void {
  if (toast) toasts.set(id, toast)
  else toasts.delete(id)
  render(document.querySelector('#toasts') as Element, [...toasts.values()])
}

export function announce(text: string, id = ++lastId): void {
  show(id, h('div.toast', { key: id }, icon('done'), h('span.grow', {}, text)))
  setTimeout(() => show(id), SHOWN_MS)
}

/** Shows `doing` while `work` runs, and then any message that it returns. A failure stays until dismissed. */
export async function act(doing: string, work: () => Promise<string | void>): Promise<void> {
  const id = ++lastId
  show(id, h('div.toast.busy', { key: id }, icon('syncing'), h('span.grow', {}, `${doing}…`)))
  try {
    const news = await work()
    if (news) announce(news, id)
    else show(id)
  } catch (error) {
    const text = h('span.grow', {}, sentence(messageOf(error)))
    show(
      id,
      h(
        'div.toast.failed',
        { key: id, role: 'alert' },
        icon('warning'),
        text,
        button('Dismiss', () => show(id)),
      ),
    )
  }
  refresh()
}
