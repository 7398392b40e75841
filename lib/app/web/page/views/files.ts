import { count } from '../../../../base/count.js'
import type { KeptPast } from '../../../../features/selective/expulsion.js'
import type { PathStatus } from '../../../../features/status/results.js'
import type { Path } from '../../../../model/ids.js'
import type { Listed, Listing } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call, type Draw } from '../common/client.js'
import { act, ask } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { bytes, lastName, nameText } from '../common/format.js'
import { icon, type Icon, type Tone } from '../common/icons.js'
import { Pager } from '../common/pager.js'
import { badge, breadcrumbs, empty, heading, linkButton, list, note, time } from '../common/parts.js'

type Label = readonly [Icon, string, Tone]

const SYNC: Record<Listed['sync'], Label> = {
  'in-sync': ['done', 'In sync', 'good'],
  partial: ['syncing', 'On some devices', 'accent'],
  'out-of-sync': ['syncing', 'Not synced yet', 'warn'],
}

export function filesView(path: Path): Draw {
  const pager = new Pager()
  return async ({ mountpoint }) => {
    const listing = await call('list', { path, ...pager.query })
    const { items, folder, presence } = listing
    const columns = ['Name', 'Status', 'Size', 'Modified'].map((name) =>
      h('span', { class: name.toLowerCase() }, name),
    )
    const hint = `Whatever you put in ${mountpoint ?? 'your folder'} shows here.`
    const nothing = pager.query.filter
      ? empty('folder', 'No name matches', 'The filter looks in this folder only.')
      : empty('folder', 'This folder is empty', hint)
    return [
      heading(breadcrumbs(folder), null, pager.filterBox('Filter by name')),
      h(
        'section.card.files',
        {},
        presence === 'expelled' &&
          note('This folder is expelled: it is on your other devices, and not on this one.'),
        items.length === 0
          ? nothing
          : [
              h('div.captions', { 'aria-hidden': 'true' }, columns),
              list(items.map((item) => fileRow(listing, item, item.name === path[folder.length]))),
            ],
        pager.footer(listing),
      ),
    ]
  }
}

function statusOf({ localOnly, presence, sync }: Listed): Label {
  if (localOnly) return ['device', 'Only here', 'plain']
  if (presence === 'expelled') return ['absent', 'Expelled', 'plain']
  return presence === 'on-demand' && sync === 'in-sync' ? ['cloud', 'On demand', 'accent'] : SYNC[sync]
}

function fileRow(listing: Listing, item: Listed, sought: boolean): Child {
  const { kind, size, conflict, presence, sync } = item
  const path = [...listing.folder, item.name]
  const name = nameText(item.name)
  const isFolder = kind === 'folder' || kind === 'share'
  const [symbol, status, tone] = statusOf(item)
  const shareable = isFolder && !listing.inShare && !item.localOnly && presence !== 'expelled'
  const choices = [
    conflict && linkButton('Resolve conflict', fragment('conflicts', path)),
    !isFolder && linkButton('History', fragment('history', path)),
    shareable && linkButton(kind === 'share' ? 'Members' : 'Share', fragment('share', path)),
    ...(item.localOnly || listing.presence === 'expelled' ? [] : presenceChoices(path, presence)),
  ].filter(Boolean)
  const opener = h('summary', { 'aria-label': `Actions for ${name}` }, icon('more'))
  return h(
    'li.row',
    { key: item.name, class: `${presence} ${sought ? 'sought' : ''}` },
    h(
      'span.name',
      {},
      icon(isFolder ? 'folder' : kind),
      h('a', { href: fragment(isFolder ? 'files' : 'history', path), title: name }, name),
      kind === 'share' && badge('Shared', 'accent'),
      presence === 'on-demand' && sync !== 'in-sync' && badge('On demand'),
      conflict && h('a.badge.warn', { href: fragment('conflicts', path) }, 'Conflict'),
    ),
    h('span.status', { class: tone, title: status }, icon(symbol), h('span', {}, status)),
    h('span.size', {}, size !== null && bytes(size)),
    h('span.modified', {}, time(item.modified)),
    choices.length > 0 && h('details.menu', {}, opener, h('div.choices', {}, choices)),
  )
}

/** The menu's ways to change what this device keeps of a file or folder. */
function presenceChoices(path: Path, presence: PathStatus['presence']): Child[] {
  const name = lastName(path)
  const pin = (): Promise<void> =>
    act(`Fetching ${name}`, async () => {
      const { missingFiles } = await call('pin', { path })
      if (missingFiles === 0) return `${name} is kept on this device.`
      return `${name} is pinned. ${count(missingFiles, 'file')} will follow when another device connects.`
    })
  const evict = (): Promise<void> =>
    act(`Evicting ${name}`, () =>
      call('evict', { path, force: false }).then(({ kept }) => `${name} is now on demand.${keptNews(kept)}`),
    )
  const admit = (): Promise<void> =>
    act(`Admitting ${name}`, () => call('admit', { path }).then(() => `${name} is back on this device.`))
  const expel = (): void =>
    ask({
      title: `Expel ${name}?`,
      text: 'It leaves this device’s folder and disk. Your other devices keep it, and you can admit it again.',
      action: 'Expel',
      destructive: true,
      waiting: 'Checking that another device keeps a copy…',
      submit: () =>
        call('expel', { path, force: false }).then(({ kept }) => `${name} is expelled.${keptNews(kept)}`),
    })
  if (presence === 'expelled') return [choice('Admit', 'Bring it back to this device', admit)]
  return [
    presence === 'pinned'
      ? choice('Evict', 'Free the space; fetch when opened', evict)
      : choice('Pin', 'Keep it whole on this device', pin),
    choice('Expel', 'Take it off this device', expel),
  ]
}

function keptNews(kept: readonly KeptPast[]): string {
  if (kept.length === 0) return ''
  return ` Old or deleted versions of ${count(kept.length, 'file')} stay here, because no connected device has them.`
}

function choice(label: string, meaning: string, onclick: () => unknown): Child {
  return h('button.button', { key: label, type: 'button', onclick }, label, h('span.detail', {}, meaning))
}
