import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Clock, Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import { LOOPBACK } from '../../net/settings.js'
import { Authenticator, HttpError } from './authenticator.js'
import type { Backend } from './backend/backend.js'
import { answerCall, sendAsset, sendContent } from './routes.js'

interface WebServer {
  readonly authenticator: Authenticator
  /** Drops every connection, which aborts the calls in progress. */
  close(): Promise<void>
}

const TICK_MS = 200
/** Problems, pausing and ages such as "2 minutes ago" change with no signal, so the page also redraws this often. */
const QUIET_TICKS = 25

const HEADERS = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
}

/**
 * Starts the web server when someone first asks for its address. The server's code is imported with the daemon all the
 * same, because a late import could fail while descriptors are short, and Node never tries a failed import again.
 */
export class WebInterface {
  private server: Promise<WebServer> | undefined
  private closed = false

  constructor(
    private readonly openBackend: () => Backend,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /**
   * The address of the page, secret included, which is good until the daemon stops. With `once`, the address works a
   * single time. Such an address may go on a command line, which every user of the machine can read.
   */
  readonly ui = async ({ once = false } = {}): Promise<{ url: string }> => {
    if (this.closed) throw new UserError('The daemon is stopping. Mount it again first.')
    this.server ??= serveWeb(this.openBackend, this.clock, this.log).catch((error: unknown) => {
      this.server = undefined
      throw error
    })
    const { authenticator } = await this.server
    return { url: once ? authenticator.ticketAddress() : authenticator.address() }
  }

  async close(): Promise<void> {
    this.closed = true
    const server = await this.server?.catch(() => undefined)
    await server?.close()
  }
}

async function serveWeb(openBackend: () => Backend, clock: Clock, log: Log): Promise<WebServer> {
  const server = createServer().listen(0, LOOPBACK)
  await once(server, 'listening')
  const authenticator = new Authenticator((server.address() as AddressInfo).port, clock)
  const backend = openBackend()

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    const admission = await authenticator.admit(request)
    if (response.destroyed) return undefined
    if ('redirect' in admission) return response.writeHead(303, { Location: admission.redirect }).end()
    const { route } = admission
    const [section, ...names] = route.split('/')
    const method = section === 'api' ? 'POST' : 'GET'
    if (request.method !== method) throw new HttpError(405, `Use ${method} here.`)
    if (section === 'api') return answerCall(backend.api, names.join('/'), request, response)
    if (section === 'content') return sendContent(backend.api, names.join('/'), request, response)
    if (route === 'changes') return streamChanges(backend, response)
    return sendAsset(route, response)
  }

  server.on('error', (error) => log.warn('The web interface failed', error))
  server.on('request', (request, response) => {
    for (const [name, value] of Object.entries(HEADERS)) response.setHeader(name, value)
    answer(request, response).catch((error: unknown) => sendFailure(error, response, log))
  })
  return {
    authenticator,
    async close() {
      backend.close()
      server.close().closeAllConnections()
      await once(server, 'close')
    },
  }
}

/** Tells a page, as server-sent events, when what it shows may be out of date. It stops when the connection closes. */
function streamChanges(backend: Backend, response: ServerResponse): void {
  let announced: number | undefined
  let quiet = 0
  const timer = setInterval(() => {
    const due = backend.revision() !== announced || ++quiet >= QUIET_TICKS
    if (!due || response.writableNeedDrain) return
    announced = backend.revision()
    quiet = 0
    response.write('data: changed\n\n')
  }, TICK_MS)
  response.on('close', () => clearInterval(timer))
  response.writeHead(200, { 'Content-Type': 'text/event-stream' }).flushHeaders()
}

/** Answers a request that failed. Its address holds the token, so the address is never logged. */
function sendFailure(error: unknown, response: ServerResponse, log: Log): void {
  // Cutting the connection is the only way left to say that a download is incomplete.
  if (response.headersSent || response.destroyed) return void response.destroy()
  const refused = error instanceof UserError
  if (!refused) log.warn('A request of the web interface failed', error)
  response
    .writeHead(error instanceof HttpError ? error.status : refused ? 409 : 500, {
      'Content-Type': 'text/plain; charset=utf-8',
    })
    .end(refused ? error.message : `The daemon failed: ${messageOf(error)}. The details are in its log.`)
}
