import type { IncomingMessage } from 'node:http'
import { ROLES } from '../../members/access.js'
import { isValidName } from '../../model/ids.js'
import { HttpError } from './http-error.js'

const MAX_BODY_BYTES = 64 * 1024

const isText = (value: unknown): value is string => typeof value === 'string'

export function isPath(value: unknown): boolean {
  return (
    Array.isArray(value) &&
    value.every((name) => isText(name) && isValidName(name) && !/[\u0100-\uffff]/.test(name))
  )
}

/** An argument has one meaning in every method that takes it. */
const CHECKS = new Map<string, (value: unknown) => boolean>([
  ['path', isPath],
  ['offset', Number.isSafeInteger],
  ['role', (value) => ROLES.some((role) => role === value)],
  // What only `--force` can do may lose data, and stays on the command line.
  ['force', (value) => value === false],
  ...['filter', 'code', 'device', 'user', 'version', 'keep', 'discard'].map(
    (name) => [name, isText] as const,
  ),
])

/** Reads a call's body, and checks that it holds nothing but well-formed arguments, the required among them. */
export async function readArguments(request: IncomingMessage, required: readonly string[]): Promise<object> {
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
