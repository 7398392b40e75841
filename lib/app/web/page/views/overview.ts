import { count } from '../../../../base/count.js'
import type { DeviceStatus } from '../../../../features/status/results.js'
import type { Activity, Downloads, Share } from '../../shared/protocol.js'
import { act } from '../common/actions.js'
import { call } from '../common/client.js'
import { h, type Child } from '../common/dom.js'
import { bytes, capitalised, pathText } from '../common/format.js'
import { healthOf } from '../common/health.js'
import { icon } from '../common/icons.js'
import { badge, button, card, heading, linkButton, list, note, row, sentence, time } from '../common/parts.js'
import { fragment } from '../../shared/route.js'
import { linkAnother } from './devices.js'
import type { Draw } from './view.js'

export function overviewView(): Draw {
  return async (status) => {
    const [downloads, activity, shares] = await Promise.all([
      call('downloads'),
      call('activity'),
      call('listShares'),
    ])
    return [
      heading('Overview', status.mountpoint),
      summary(status),
      attention(status),
      h(
        'div.columns',
        {},
        h('div.stack', {}, transfers(downloads), recent(activity)),
        h('div.stack', {}, devices(status), shared(shares)),
      ),
    ]
  }
}

function summary(status: DeviceStatus): Child {
  const { icon: symbol, tone, title, detail } = healthOf(status)
  const figure = (label: string, size: number): Child =>
    h('div', {}, h('dt', {}, label), h('dd', {}, bytes(size)))
  return h(
    'section.card.summary',
    {},
    h('span.emblem', { class: tone }, icon(symbol)),
    h('div.grow', {}, h('h2', {}, title), h('p.muted', {}, sentence(detail))),
    h(
      'dl',
      {},
      figure('Stored here', status.storage.contentBytes),
      figure('Received', status.traffic.bytesReceived),
      figure('Sent', status.traffic.bytesSent),
    ),
    status.paused
      ? button('Resume', () => act('Resuming', () => call('resume')), 'primary')
      : button('Pause', () => act('Pausing', () => call('pause'))),
  )
}

function attention({ conflicts, problems }: DeviceStatus): Child {
  const rows = problems.map((problem) =>
    row(problem, icon('warning'), h('span', {}, sentence(problem)), null),
  )
  if (conflicts > 0) {
    const title = `${count(conflicts, 'file')} changed on several devices at once`
    const review = linkButton('Review', fragment('conflicts'), 'primary')
    rows.push(
      row('conflicts', icon('conflict'), title, 'Nothing is lost. Choose which branch to keep.', review),
    )
  }
  return (
    rows.length > 0 &&
    h('section.card.attention', { key: 'attention', 'aria-label': 'Needs attention' }, list(rows))
  )
}

function transfers({ total, files }: Downloads): Child {
  const rows = files.map(({ path, size, receivedBytes }) =>
    row(
      path.join('/'),
      icon('file'),
      pathText(path),
      h('progress', { max: size, value: receivedBytes, 'aria-label': pathText(path) }),
      h('span.detail.amount', {}, `${bytes(receivedBytes)} of ${bytes(size)}`),
    ),
  )
  return card(
    'Transfers',
    total > 0 && badge(`${count(total, 'file')} to fetch`, 'accent'),
    total > 0 ? list(rows) : note('This device has nothing left to fetch.'),
  )
}

function recent(activity: Activity[]): Child {
  const rows = activity.map(({ id, summary, device, time: when, share }) =>
    row(
      id,
      null,
      capitalised(summary),
      [device, share.length > 0 && ` in ${pathText(share)}`],
      h('span.detail', {}, time(when)),
    ),
  )
  return card(
    'Recent activity',
    null,
    rows.length > 0 ? list(rows) : note('Changes to your files will show here.'),
  )
}

function devices({ device, user, peers }: DeviceStatus): Child {
  const rows = peers.map((peer) =>
    row(
      peer.id,
      icon('device'),
      peer.name,
      [peer.user, !peer.connected && peer.lastSeen && [' · last seen ', time(peer.lastSeen)]],
      peer.connected ? badge('Connected', 'good') : badge('Offline'),
    ),
  )
  const self = row(device.id, icon('device'), device.name, user.name, badge('This device', 'accent'))
  return card('Devices', button('Link a device', linkAnother), list([self, rows]))
}

function shared(shares: Share[]): Child {
  const rows = shares.map(({ path, role, members }) =>
    row(
      path.join('/'),
      icon('share'),
      h('a', { href: fragment('files', path) }, pathText(path)),
      count(members.length, 'member'),
      badge(role === 'none' ? 'Removed' : capitalised(role)),
    ),
  )
  const manage = linkButton('Manage', fragment('share'))
  return card(
    'Shared folders',
    manage,
    rows.length > 0 ? list(rows) : note('You share nothing with other people yet.'),
  )
}
