import { printable } from '../../../../base/printable.js'
import type { Name, Path } from '../../../../model/ids.js'

const BYTE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB']
const MINUTE_MS = 60_000
const HOUR_MS = 60 * MINUTE_MS
const relative = new Intl.RelativeTimeFormat('en')
const day = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium' })
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'medium' })
const decoder = new TextDecoder('utf-8', { ignoreBOM: true })

export function nameText(name: Name): string {
  return printable(decoder.decode(Uint8Array.from(name, (byte) => byte.charCodeAt(0))))
}

export function pathText(path: Path): string {
  return path.map(nameText).join('/')
}

export function lastName(path: Path): string {
  return pathText(path.slice(-1))
}

export function bytes(size: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(1, size)) / 3), BYTE_UNITS.length - 1)
  const amount = size / 1000 ** power
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${BYTE_UNITS[power]}`
}

export function exactTime(iso: string): string {
  return moment.format(new Date(iso))
}

export function age(iso: string): string {
  const ms = Date.now() - Date.parse(iso)
  if (Math.abs(ms) < MINUTE_MS) return 'just now'
  if (ms < 0 || ms >= 24 * HOUR_MS) return day.format(new Date(iso))
  if (ms < HOUR_MS) return relative.format(-Math.floor(ms / MINUTE_MS), 'minute')
  return relative.format(-Math.floor(ms / HOUR_MS), 'hour')
}

export function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1)
}

export function someNames(names: readonly string[], most: number): string {
  return names.slice(0, most).join(', ') + (names.length > most ? ', …' : '')
}
