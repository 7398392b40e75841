/**
 * The control socket's protocol: one JSON value a line. The daemon first sends a greeting. It then answers each
 * request with any number of progress lines, followed by one result or error.
 */
import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import type { Api } from '../../engine/api.js'
import type { WebControl } from '../web/server.js'
import type { Home } from './home.js'

export const CONTROL_VERSION = 1

export interface ControlApi extends Api, WebControl {
  /** Returns once everything is saved. The daemon then exits. */
  unmount(args: { force: boolean }): Promise<void>
}

export interface Greeting {
  readonly version: number
  readonly pid: number
  /** Null on a Team Server. */
  readonly mountpoint: string | null
}

export function describeDaemon({ pid, mountpoint }: Greeting): string {
  return `process ${pid}, ${mountpoint ? `mounted at ${mountpoint}` : 'a Team Server'}`
}

export interface Request {
  readonly method: string
  readonly args?: unknown
}

export type Reply = { progress: string } | { result: unknown } | { error: string }

export function encodeLine(value: Greeting | Request | Reply): string {
  return `${JSON.stringify(value)}\n`
}

/** Yields lines until the stream closes or fails. A last line without its line break is dropped. */
export async function* readLines(stream: AsyncIterable<string>): AsyncGenerator<string, void> {
  let partial = ''
  try {
    for await (const piece of stream) {
      const lines = piece.split('\n')
      lines[0] = partial + lines[0]
      partial = lines.pop() ?? ''
      yield* lines
    }
  } catch {
    // The other end has gone, which is all that a reader needs to know.
  }
}

/** The text of an error reply. Anything but a UserError is also logged, with its stack. */
export function explainFailure(error: unknown, home: Home, log: Log): string {
  if (error instanceof UserError) return error.message
  log.warn('A command failed', error)
  return `The daemon failed: ${messageOf(error)}. The details are in ${home.path('log')}`
}
