/**
 * Both ends of the control socket, which carries one JSON value a line. The daemon first sends a greeting. It then
 * answers each request with any number of progress lines, followed by one result or error.
 */
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { connect, createServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Call } from '../../base/call.js'
import type { Log } from '../../base/environment.js'
import { codeOf, messageOf, UserError } from '../../base/errors.js'
import type { Api } from '../../engine/api.js'
import type { WebInterface } from '../web/server.js'
import type { Home } from './home.js'

const CONTROL_VERSION = 1
const GREETING_LIMIT_MS = 20_000
const REDIAL_MS = 100

interface ControlApi extends Api, Pick<WebInterface, 'ui'> {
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

interface Request {
  readonly method: string
  readonly args?: unknown
}

export type Reply = { progress: string } | { result: unknown } | { error: string }

function encodeLine(value: Greeting | Request | Reply): string {
  return `${JSON.stringify(value)}\n`
}

/** Yields lines until the stream closes or fails. A last line without its line break is dropped. */
async function* readLines(stream: AsyncIterable<string>): AsyncGenerator<string, void> {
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

interface ControlOptions {
  readonly home: Home
  readonly mountpoint: string | null
  readonly log: Log
  /** The objects that serve calls, of which the first with the method is used. It throws to refuse all calls. */
  targets(): readonly object[]
}

/**
 * Listens on the home's socket. The caller holds the home's lock, so any socket already there is a dead daemon's.
 * `close` aborts calls in progress and takes no more connections. Answers can still be sent.
 */
export async function serveControl(options: ControlOptions): Promise<{ close(): void }> {
  const callers = new Set<AbortController>()
  const server = createServer((socket) => {
    const caller = new AbortController()
    callers.add(caller)
    socket.on('error', () => socket.destroy())
    void serveClient(socket, caller.signal, options).finally(() => {
      callers.delete(caller)
      caller.abort()
    })
  })
  rmSync(options.home.path('socket'), { force: true })
  // The mask makes the socket private from its first moment. Binding is synchronous, so no other code sees the mask.
  const mask = process.umask(0o177)
  server.listen(options.home.socketAddress())
  process.umask(mask)
  await once(server, 'listening')
  server.on('error', (error) => options.log.warn('The control socket failed', error))
  return {
    close() {
      server.close()
      for (const caller of callers)
        caller.abort(new UserError('The daemon is stopping. Mount it again first.'))
    },
  }
}

/** Answers one client until it disconnects. Reading goes on during a call, so that a disconnect can abort the call. */
async function serveClient(socket: Socket, signal: AbortSignal, options: ControlOptions): Promise<void> {
  const send = (reply: Reply): void => void (socket.writable && socket.write(encodeLine(reply)))
  const call: Call = { signal, progress: (progress) => void (socket.writableNeedDrain || send({ progress })) }
  socket.write(encodeLine({ version: CONTROL_VERSION, pid: process.pid, mountpoint: options.mountpoint }))
  for await (const line of readLines(socket.setEncoding('utf8'))) {
    dispatch(line, call, options).then(
      (result) => send({ result: result ?? null }),
      (error: unknown) => {
        if (!socket.writable) return
        const cause: unknown = signal.aborted ? signal.reason : error
        send({ error: explainFailure(cause, options.home, options.log) })
      },
    )
  }
}

async function dispatch(line: string, call: Call, options: ControlOptions): Promise<unknown> {
  const { method, args } = JSON.parse(line) as Request
  for (const target of options.targets()) {
    const found: unknown = method in Object.prototype ? undefined : Reflect.get(target, method)
    if (typeof found === 'function') return found.call(target, args ?? {}, call) as unknown
  }
  throw new UserError(`The running daemon is too old for "${method}". Unmount, and mount again.`)
}

export type MethodName = keyof ControlApi
export type Args<Method extends MethodName> = Parameters<ControlApi[Method]>[0]
export type Result<Method extends MethodName> = Awaited<ReturnType<ControlApi[Method]>>

/** A connection to a running daemon, for one call at a time. */
export class ControlClient {
  private constructor(
    private readonly home: Home,
    private readonly socket: Socket,
    private readonly lines: AsyncGenerator<string, void>,
    readonly daemon: Greeting,
  ) {}

  /** Null if no daemon runs on this home. */
  static async connect(home: Home): Promise<ControlClient | null> {
    const deadline = performance.now() + GREETING_LIMIT_MS
    do {
      const client = await ControlClient.dial(home)
      if (client !== 'hung up') return client
      await sleep(REDIAL_MS)
    } while (performance.now() < deadline)
    throw new UserError(
      'The daemon is running but takes no connection, as happens when it has run out of file descriptors. ' +
        `Try again later, and see ${home.path('log')}`,
    )
  }

  /** A daemon hangs up before its greeting if it is ending, or if it has no descriptor for the connection. */
  private static async dial(home: Home): Promise<ControlClient | 'hung up' | null> {
    const socket = await openSocket(home)
    if (!socket) return null
    const lines = readLines(socket.setEncoding('utf8'))
    let silent = false
    const timer = setTimeout(() => {
      silent = true
      socket.destroy()
    }, GREETING_LIMIT_MS)
    const { value } = await lines.next()
    clearTimeout(timer)
    if (silent) {
      throw new UserError(
        `The daemon does not answer: it is suspended or stuck. Its process id is in ${home.path('lock')}; ` +
          'end that process and mount again.',
      )
    }
    if (value === undefined) return 'hung up'
    const daemon = JSON.parse(value) as Greeting
    if (daemon.version !== CONTROL_VERSION) {
      throw new UserError(`The daemon is of another release. Run \`kill ${daemon.pid}\` and mount again.`)
    }
    return new ControlClient(home, socket, lines, daemon)
  }

  async call<Method extends MethodName>(
    method: Method,
    args: Args<Method>,
    progress?: (text: string) => void,
  ): Promise<Result<Method>> {
    this.socket.write(encodeLine({ method, args }))
    for (;;) {
      const { value } = await this.lines.next()
      if (value === undefined) {
        throw new UserError(
          `The daemon stopped before it answered. See ${this.home.path('log')}, and mount again.`,
        )
      }
      const reply = JSON.parse(value) as Reply
      if ('result' in reply) return reply.result as Result<Method>
      if ('error' in reply) throw new UserError(reply.error)
      progress?.(reply.progress)
    }
  }

  close(): void {
    this.socket.destroy()
  }
}

async function openSocket(home: Home): Promise<Socket | null> {
  try {
    const socket = connect(home.socketAddress())
    await once(socket, 'connect')
    return socket.on('error', () => socket.destroy())
  } catch (error) {
    const code = codeOf(error)
    if (code === 'ENOENT' || code === 'ECONNREFUSED' || code === 'ECONNRESET') return null
    throw new UserError(
      `Cannot reach the daemon in ${home.directory} (${code ?? messageOf(error)}). ` +
        'Check --home, and run bbfs as the user who owns that folder.',
    )
  }
}
