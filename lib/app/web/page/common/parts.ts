/** The pieces that every view is made of. */
import type { Path } from '../../../../model/ids.js'
import { h, valueOf, type Child, type Markup } from './dom.js'
import { age, exactTime, nameText } from './format.js'
import { icon, type Icon } from './icons.js'
import { fragment } from '../../shared/route.js'

export type Tone = 'good' | 'warn' | 'bad' | 'accent' | 'plain'

export function heading(title: Child, subtitle: Child, ...actions: Child[]): Markup {
  return h(
    'header.heading',
    {},
    h('div.grow', {}, h('h1', {}, title), subtitle && h('p.muted', {}, subtitle)),
    h('div.actions', {}, actions),
  )
}

export function card(title: string, actions: Child, ...body: Child[]): Markup {
  return h(
    'section.card',
    { key: title, 'aria-label': title },
    h('header', {}, h('h2.grow', {}, title), h('div.actions', {}, actions)),
    body,
  )
}

export function list(rows: readonly Child[]): Markup {
  return h('ul.rows', {}, rows)
}

export function row(key: string, lead: Child, title: Child, detail: Child, ...trail: Child[]): Markup {
  return h(
    'li.row',
    { key },
    lead,
    h('div.grow', {}, h('div.title', {}, title), detail && h('div.detail', {}, detail)),
    h('div.actions', {}, trail),
  )
}

export function empty(symbol: Icon, title: string, text: Child, ...actions: Child[]): Markup {
  return h(
    'div.empty',
    {},
    icon(symbol),
    h('h2', {}, title),
    h('p.muted', {}, text),
    h('div.actions', {}, actions),
  )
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
  const steps = ['Files', ...folder.map(nameText)]
  return h(
    'span.crumbs',
    {},
    steps.map((name, depth) => [
      depth > 0 && h('span.slash', {}, '/'),
      h('a', { href: fragment('files', folder.slice(0, depth)) }, name),
    ]),
  )
}

export function menu(label: string, ...items: Child[]): Markup {
  return h(
    'details.menu',
    {},
    h('summary', { 'aria-label': label }, icon('more')),
    h('div.choices', {}, items),
  )
}

/** The daemon's messages mark commands with backticks. */
export function sentence(text: string): Child {
  return text.split('`').map((part, index) => (index % 2 ? h('code', {}, part) : part))
}
