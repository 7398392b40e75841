/** The fragment of the page's address names a view and a path. `bbfs ui` writes such fragments too. */
import type { Name, Path } from '../../../model/ids.js'

export const VIEWS = ['overview', 'files', 'conflicts', 'history', 'trash', 'share'] as const
export type View = (typeof VIEWS)[number]

export interface Route {
  readonly view: View
  readonly path: Path
}

/** Escapes each byte by itself, so that names which are not UTF-8 survive. */
export function encodePath(path: Path): string {
  const escape = (byte: string): string => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`
  return path.map((name) => name.replace(/[^\w.-]/g, escape)).join('/')
}

export function decodePath(text: string): Path {
  const unescape = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16))
  return text
    .split('/')
    .filter((name) => name !== '')
    .map((name) => name.replace(/%([\da-f]{2})/gi, unescape) as Name)
}

export function fragment(view: View, path: Path = []): string {
  return `#/${view}/${encodePath(path)}`
}

export function parseFragment(text: string): Route {
  const [, name, ...rest] = text.split('/')
  const view = VIEWS.find((it) => it === name)
  return view ? { view, path: decodePath(rest.join('/')) } : { view: 'overview', path: [] }
}
