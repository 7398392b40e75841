import { once } from 'node:events'
import { connect, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf, UserError } from '../../base/errors.js'
import {
  CONTROL_VERSION,
  encodeLine,
  readLines,
  type ControlApi,
  type Greeting,
  type Reply,
} from './control.js'
import type { Home } from './home.js'

const GREETING_LIMIT_MS = 20_000
const REDIAL_MS = 100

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
    const { code } = error as NodeJS.ErrnoException
    if (code === 'ENOENT' || code === 'ECONNREFUSED' || code === 'ECONNRESET') return null
    throw new UserError(
      `Cannot reach the daemon in ${home.directory} (${code ?? messageOf(error)}). ` +
        'Check --home, and run bbfs as the user who owns that folder.',
    )
  }
}
