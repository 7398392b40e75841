import { nameToText, type Name } from './ids.js'

/** Relative to the mount's root, which is itself ".". */
export function pathText(path: readonly Name[]): string {
  return path.map(nameToText).join('/') || '.'
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString()
}
