import { count } from '../../../../base/count.js'
import type { DeviceStatus } from '../../../../features/status/results.js'
import type { Icon } from './icons.js'
import type { Tone } from './parts.js'

const NAMED_FILES = 3

export interface Health {
  readonly icon: Icon
  readonly tone: Tone
  readonly title: string
  readonly detail: string
}

/** The state of the whole device, in a few words. */
export function healthOf({ paused, peers, sync, waiting, problems, unavailable }: DeviceStatus): Health {
  const connected = peers.filter((peer) => peer.connected).length
  const later = 'Your changes are kept here and will be sent later.'
  if (paused) return { icon: 'paused', tone: 'warn', title: 'Paused', detail: later }
  if (problems.length > 0) {
    return {
      icon: 'warning',
      tone: 'bad',
      title: 'Needs attention',
      detail: `${count(problems.length, 'problem')} to look at.`,
    }
  }
  if (unavailable.length > 0) {
    const names =
      unavailable.slice(0, NAMED_FILES).join(', ') + (unavailable.length > NAMED_FILES ? ', …' : '')
    const detail = `No device has the content of ${count(unavailable.length, 'file')}: ${names}`
    return { icon: 'warning', tone: 'bad', title: 'Needs attention', detail }
  }
  if (peers.length === 0) {
    const detail = 'Link another device or share a folder to begin syncing.'
    return { icon: 'device', tone: 'accent', title: 'Only on this device', detail }
  }
  const awaited = waiting.map((text) => `${text}.`).join(' ')
  if (connected === 0)
    return { icon: 'absent', tone: 'plain', title: 'No device connected', detail: awaited || later }
  if (sync === 'in-sync') {
    return {
      icon: 'done',
      tone: 'good',
      title: 'Up to date',
      detail: `Connected to ${count(connected, 'device')}.`,
    }
  }
  const title = connected < peers.length ? 'Waiting for devices' : 'Syncing'
  return { icon: 'syncing', tone: 'accent', title, detail: awaited || 'Exchanging changes.' }
}
