import type { Path } from '../../../../model/ids.js'
import type { Listed, Listing } from '../../shared/protocol.js'
import { call } from '../common/client.js'
import { h, type Child } from '../common/dom.js'
import { bytes, nameText } from '../common/format.js'
import { icon, type Icon } from '../common/icons.js'
import { Pager } from '../common/pager.js'
import {
  badge,
  breadcrumbs,
  empty,
  heading,
  linkButton,
  list,
  menu,
  note,
  time,
  type Tone,
} from '../common/parts.js'
import { fragment } from '../../shared/route.js'
import { presenceChoices } from './presence.js'
import type { Draw } from './view.js'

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
    const nothing = pager.query.filter
      ? empty('folder', 'No name matches', 'The filter looks in this folder only.')
      : empty(
          'folder',
          'This folder is empty',
          `Whatever you put in ${mountpoint ?? 'your folder'} shows here.`,
        )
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
    choices.length > 0 && menu(`Actions for ${name}`, choices),
  )
}
