/** The pieces that every view is made of. */
import type { Path } from '../../../../model/ids.js'
import { fragment } from '../../shared/route.js'
import { h, valueOf, type Child, type Markup } from './dom.js'
import { age, exactTime, nameText } from './format.js'
import { icon, type Icon, type Tone } from './icons.js'

export function actionBar(...controls: Child[]): Markup {
  return h('div.actions', {}, controls)
}

export function heading(title: Child, subtitle: Child, ...actions: Child[]): Markup {
  const text = h('div.grow', {}, h('h1', {}, title), subtitle && h('p.muted', {}, subtitle))
  return h('header.heading', {}, text, actionBar(actions))
}

export function card(title: string, actions: Child, ...body: Child[]): Markup {
  const header = h('header', {}, h('h2.grow', {}, title), actionBar(actions))
  return h('section.card', { key: title, 'aria-label': title }, header, body)
}

export function list(rows: readonly Child[], ifEmpty?: string): Markup {
  return ifEmpty && rows.length === 0 ? note(ifEmpty) : h('ul.rows', {}, rows)
}

export function row(key: string, lead: Child, title: Child, detail: Child, ...trail: Child[]): Markup {
  const text = h('div.grow', {}, h('div.title', {}, title), detail && h('div.detail', {}, detail))
  return h('li.row', { key }, lead, text, actionBar(trail))
}

export function empty(symbol: Icon, title: string, text: Child, ...actions: Child[]): Markup {
  return h('div.empty', {}, icon(symbol), h('h2', {}, title), h('p.muted', {}, text), actionBar(actions))
}

export function note(text: Child): Markup {
  return h('p.note', {}, text)
}

export function button(label: string, onclick: () => unknown, style: '' | 'primary' | 'danger' = ''): Markup {
  return h('button.button', { key: label, type: 'button', class: style, onclick }, label)
}

export function linkButton(label: string, href: string, style: '' | 'primary' = ''): Markup {
  return h('a.button', { key: label, href, class: style }, label)
}

export function badge(text: string, tone: Tone = 'plain'): Markup {
  return h('span.badge', { class: tone }, text)
}

export function time(iso: string): Markup {
  return h('time', { datetime: iso, title: exactTime(iso) }, age(iso))
}

/** `options` are values with their labels. */
export function select(
  label: string,
  value: string,
  options: readonly (readonly [string, string])[],
  choose: (value: string) => unknown,
): Markup {
  return h(
    'select',
    { 'aria-label': label, value, onchange: (event) => choose(valueOf(event)) },
    options.map(([option, text]) => h('option', { key: option, value: option }, text)),
  )
}

export function breadcrumbs(folder: Path): Markup {
  const steps = ['Files', ...folder.map(nameText)].map((name, depth) => [
    depth > 0 && h('span.slash', {}, '/'),
    h('a', { href: fragment('files', folder.slice(0, depth)) }, name),
  ])
  return h('span.crumbs', {}, steps)
}

/** The daemon's messages mark commands with backticks. */
export function sentence(text: string): Child {
  return text.split('`').map((part, index) => (index % 2 ? h('code', {}, part) : part))
}
