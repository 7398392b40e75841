/** The page's calls over HTTP: JSON arguments in, and a JSON result out. */
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Call } from '../../base/call.js'
import { ROLES } from '../../members/access.js'
import { isValidName } from '../../model/ids.js'
import { HttpError } from './http-error.js'
import { METHODS, type WebApi } from './shared/protocol.js'

const MAX_BODY_BYTES = 64 * 1024

const isText = (value: unknown): value is string => typeof value === 'string'

export function isPath(value: unknown): boolean {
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
