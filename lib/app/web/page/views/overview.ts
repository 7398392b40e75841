import { count } from '../../../../base/count.js'
import type { DeviceStatus } from '../../../../features/status/results.js'
import type { Activity, Downloads, Share } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call, type Draw } from '../common/client.js'
import { act } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { bytes, capitalised, pathText, someNames } from '../common/format.js'
import { icon, type Icon, type Tone } from '../common/icons.js'
import { badge, button, card, heading, linkButton, list, note, row, sentence, time } from '../common/parts.js'
import { deviceBadge, linkAnother } from './sharing.js'

type Health = readonly [symbol: Icon, tone: Tone, title: string, detail: string]

export function overviewView(): Draw {
  return async (status) => {
    const [downloads, activity, shares] = await Promise.all([
      call('downloads'),
      call('activity'),
      call('listShares'),
    ])
    const left = h('div.stack', {}, transfers(downloads), recent(activity))
    const right = h('div.stack', {}, devices(status), shared(shares))
    return [
      heading('Overview', status.mountpoint),
      summary(status),
      attention(status),
      h('div.columns', {}, left, right),
    ]
  }
}

/** The state of the whole device, in a few words. */
export function healthOf({ paused, peers, sync, waiting, problems, unavailable }: DeviceStatus): Health {
  const connected = peers.filter((peer) => peer.connected).length
  const later = 'Your changes are kept here and will be sent later.'
  if (paused) return ['paused', 'warn', 'Paused', later]
  if (problems.length > 0)
    return ['warning', 'bad', 'Needs attention', `${count(problems.length, 'problem')} to look at.`]
  if (unavailable.length > 0) {
    const files = `${count(unavailable.length, 'file')}: ${someNames(unavailable, 3)}`
    return ['warning', 'bad', 'Needs attention', `No device has the content of ${files}`]
  }
  if (peers.length === 0) {
    const detail = 'Link another device or share a folder to begin syncing.'
    return ['device', 'accent', 'Only on this device', detail]
  }
  const awaited = waiting.map((text) => `${text}.`).join(' ')
  if (connected === 0) return ['absent', 'plain', 'No device connected', awaited || later]
  if (sync === 'in-sync') return ['done', 'good', 'Up to date', `Connected to ${count(connected, 'device')}.`]
  const title = connected < peers.length ? 'Waiting for devices' : 'Syncing'
  return ['syncing', 'accent', title, awaited || 'Exchanging changes.']
}

function summary(status: DeviceStatus): Child {
  const [symbol, tone, title, detail] = healthOf(status)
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
  if (rows.length === 0) return null
  return h('section.card.attention', { key: 'attention', 'aria-label': 'Needs attention' }, list(rows))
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
  const toFetch = total > 0 && badge(`${count(total, 'file')} to fetch`, 'accent')
  return card('Transfers', toFetch, total > 0 ? list(rows) : note('This device has nothing left to fetch.'))
}

function recent(activity: Activity[]): Child {
  const rows = activity.map(({ id, summary, device, time: when, share }) => {
    const where = [device, share.length > 0 && ` in ${pathText(share)}`]
    return row(id, null, capitalised(summary), where, h('span.detail', {}, time(when)))
  })
  return card('Recent activity', null, list(rows, 'Changes to your files will show here.'))
}

function devices({ device, user, peers }: DeviceStatus): Child {
  const rows = peers.map(({ id, name, user, connected, lastSeen }) => {
    const detail = [user, !connected && lastSeen && [' · last seen ', time(lastSeen)]]
    return row(id, icon('device'), name, detail, deviceBadge(false, connected))
  })
  const self = row(device.id, icon('device'), device.name, user.name, deviceBadge(true, true))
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
  return card('Shared folders', manage, list(rows, 'You share nothing with other people yet.'))
}
