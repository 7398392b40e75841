import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { ServerResponse } from 'node:http'
import { extname } from 'node:path'
import { HttpError } from './http-error.js'

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
}

/** The file behind a route. No pattern allows a dot in a folder's name, so a route cannot climb out with `..`. */
function locate(route: string): URL | undefined {
  if (route === '') return new URL('static/index.html', import.meta.url)
  if (/^static\/[\w-]+\.(css|svg)$/.test(route)) return new URL(route, import.meta.url)
  if (/^(app\/web\/(page(\/[\w-]+)+|shared\/(media|route))|base\/(printable|count))\.js$/.test(route))
    return new URL(`../../${route}`, import.meta.url)
  const [, module] = /^diff((?:\/[\w-]+)+\.js)$/.exec(route) ?? []
  return module ? new URL(`.${module}`, import.meta.resolve('diff')) : undefined
}

/** Sends the page's own files: its HTML and styles, its modules as compiled, and the one library that it uses. */
export async function sendAsset(route: string, response: ServerResponse): Promise<void> {
  const file = locate(route)
  const text = file && (await readFile(file, 'utf8').catch(() => undefined))
  if (!file || text === undefined) throw new HttpError(404, 'There is no such page.')
  if (route === '') response.setHeader('Content-Security-Policy', policyFor(text))
  response.writeHead(200, { 'Content-Type': TYPES[extname(file.pathname)] }).end(text)
}

/** The page's content security policy. An import map can only be inline, so the policy allows it by its hash. */
function policyFor(html: string): string {
  const [, importMap = ''] = /<script type="importmap">(.*?)<\/script>/s.exec(html) ?? []
  return [
    "default-src 'none'",
    `script-src 'self' 'sha256-${createHash('sha256').update(importMap).digest('base64')}'`,
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; ')
}
