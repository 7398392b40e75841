import { nameToText, type Name } from '../model/ids.js'

export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`
}

/** Relative to the mount's root, which is itself ".". */
export function pathText(path: readonly Name[]): string {
  return path.map(nameToText).join('/') || '.'
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString()
}
