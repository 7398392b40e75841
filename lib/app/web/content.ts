import type { IncomingMessage, ServerResponse } from 'node:http'
import { pipeline } from 'node:stream/promises'
import type { Api } from '../../engine/api.js'
import { nameToText } from '../../model/ids.js'
import { isPath } from './calls.js'
import { HttpError } from './http-error.js'
import { imageType, looksLikeText } from './shared/media.js'
import { decodePath } from './shared/route.js'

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
