import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { createServer, type Socket } from 'node:net'
import type { Call } from '../../base/call.js'
import type { Log } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import {
  CONTROL_VERSION,
  encodeLine,
  explainFailure,
  readLines,
  type Reply,
  type Request,
} from './control.js'
import type { Home } from './home.js'

type Method = (args: unknown, call: Call) => unknown

export interface ControlOptions {
  readonly home: Home
  readonly mountpoint: string | null
  readonly log: Log
  /** The objects that serve calls, of which the first with the method is used. It throws to refuse all calls. */
  targets(): readonly object[]
}

export interface ControlServer {
  /** Aborts calls in progress and takes no more connections. Answers can still be sent. */
  close(): void
}

/** Listens on the home's socket. The caller holds the home's lock, so any socket already there is a dead daemon's. */
export async function serveControl(options: ControlOptions): Promise<ControlServer> {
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
    if (typeof found === 'function') return (found as Method).call(target, args ?? {}, call)
  }
  throw new UserError(`The running daemon is too old for "${method}". Unmount, and mount again.`)
}
