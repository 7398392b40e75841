/** What the server answers to a request that it has admitted: a call, a version of a file, or a part of the page. */
import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { extname } from 'node:path'
import { pipeline } from 'node:stream/promises'
import type { Call } from '../../base/call.js'
import type { Api } from '../../engine/api.js'
import { ROLES } from '../../members/access.js'
import { isValidName, nameToText } from '../../model/ids.js'
import { HttpError } from './authenticator.js'
import { imageType, looksLikeText } from './shared/media.js'
import { METHODS, type WebApi } from './shared/protocol.js'
import { decodePath } from './shared/route.js'

const MAX_BODY_BYTES = 64 * 1024

const isText = (value: unknown): value is string => typeof value === 'string'

function isPath(value: unknown): boolean {
  return (
    Array.isArray(value) &&
    value.every((name) => isText(name) && isValidName(name) && !/[\u0100-\uffff]/.test(name))
  )
}

/** Arguments are checked by name, since a name has one meaning in every method that takes it. */
const CHECKS = new Map<string, (value: unknown) => boolean>([
  ['path', isPath],
  ['offset', Number.isSafeInteger],
  ['role', (value) => ROLES.some((role) => role === value)],
  // Forcing a command may lose data, so only the command line can do it.
  ['force', (value) => value === false],
  ...['filter', 'code', 'device', 'user', 'version', 'keep', 'discard'].map(
    (name) => [name, isText] as const,
  ),
])

/** Answers one of the page's calls: JSON arguments in, and a JSON result out. */
export async function answerCall(
  api: WebApi,
  name: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (!Object.hasOwn(METHODS, name)) throw new HttpError(404, 'There is no such method.')
  const method = name as keyof WebApi
  const caller = new AbortController()
  response.on('close', () => caller.abort(new HttpError(499, 'The page has gone.')))
  const args = await readArguments(request, METHODS[method])
  if (method === 'share' && args.role === 'none') throw new HttpError(400, 'An invitation needs a role.')
  const call: Call = { signal: caller.signal, progress: () => undefined }
  const result = await (api[method] as (args: object, call: Call) => unknown)(args, call)
  response.writeHead(200, { 'Content-Type': 'application/json' }).end(JSON.stringify(result ?? null))
}

/** Reads a call's body, and checks that it holds nothing but well-formed arguments, the required among them. */
async function readArguments(
  request: IncomingMessage,
  required: readonly string[],
): Promise<Record<string, unknown>> {
  if (request.headers['content-type'] !== 'application/json')
    throw new HttpError(415, 'Send application/json.')
  const pieces: Buffer[] = []
  let bytes = 0
  for await (const piece of request as AsyncIterable<Buffer>) {
    if ((bytes += piece.length) <= MAX_BODY_BYTES) pieces.push(piece)
  }
  if (bytes > MAX_BODY_BYTES) throw new HttpError(413, 'The request is too long.')
  const args = parseObject(Buffer.concat(pieces).toString())
  for (const name of [...required, ...Object.keys(args)]) {
    if (!CHECKS.get(name)?.(args[name]))
      throw new HttpError(400, `The argument "${name}" is missing or wrong.`)
  }
  return args
}

function parseObject(text: string): Record<string, unknown> {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    throw new HttpError(400, 'The request is not JSON.')
  }
  if (typeof value !== 'object' || value === null) throw new HttpError(400, 'The request is not an object.')
  return value as Record<string, unknown>
}

/**
 * Sends one version of a file, given the route `VERSION/PATH`. Other people wrote these bytes, so they go out as a
 * picture, as plain text or as a download, and never as a document.
 */
export async function sendContent(
  api: Pick<Api, 'read'>,
  route: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const [label = '', ...names] = route.split('/')
  const path = decodePath(names.join('/'))
  if (!isPath(path)) throw new HttpError(400, 'This is not a path.')
  const { version, data } = await api.read({ path, version: label, offset: 0 })
  const first = Buffer.from(data, 'base64')
  const type = typeOf(nameToText(path.at(-1) ?? ''), first, request)
  response.writeHead(200, {
    'Content-Type': type ?? 'application/octet-stream',
    'Content-Disposition': type ? 'inline' : 'attachment',
    'Content-Security-Policy':
      "sandbox allow-downloads; default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
  })
  async function* pieces(): AsyncGenerator<Buffer> {
    for (let [piece, offset] = [first, 0]; piece.length > 0;) {
      yield piece
      offset += piece.length
      piece = Buffer.from((await api.read({ path, version, offset })).data, 'base64')
    }
  }
  await pipeline(pieces, response)
}

function typeOf(name: string, start: Buffer, request: IncomingMessage): string | undefined {
  const image = imageType(name)
  // Outside an <img>, SVG is a document. Even with no script, a link in it could send this address as its Referer.
  if (image && (image !== 'image/svg+xml' || request.headers['sec-fetch-dest'] === 'image')) return image
  return looksLikeText(start) ? 'text/plain; charset=utf-8' : undefined
}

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
  if (
    /^(app\/web\/(page(\/[\w-]+)+|shared\/(media|protocol|route))|base\/(count|errors|printable))\.js$/.test(
      route,
    )
  )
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
