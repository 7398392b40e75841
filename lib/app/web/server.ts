import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import type { Device } from '../../engine/device.js'
import { LOOPBACK } from '../../net/settings.js'
import { sendAsset } from './assets.js'
import { Calls } from './calls.js'
import { streamChanges } from './changes.js'
import { sendContent } from './content.js'
import { Gate } from './gate.js'
import { HttpError } from './http-error.js'

export interface WebServer {
  readonly gate: Gate
  /** Drops every connection, which aborts the calls in progress. */
  close(): Promise<void>
}

const HEADERS = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
}

export async function serveWeb(device: Device, log: Log): Promise<WebServer> {
  const server = createServer().listen(0, LOOPBACK)
  await once(server, 'listening')
  const gate = new Gate((server.address() as AddressInfo).port, device.replica.env.clock)
  const calls = new Calls(device)

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    const admission = await gate.admit(request)
    if (response.destroyed) return undefined
    if ('redirect' in admission) return response.writeHead(303, { Location: admission.redirect }).end()
    const { route } = admission
    const [section, ...names] = route.split('/')
    const method = section === 'api' ? 'POST' : 'GET'
    if (request.method !== method) throw new HttpError(405, `Use ${method} here.`)
    if (section === 'api') return calls.answer(names.join('/'), request, response)
    if (section === 'content') return sendContent(device.api, names.join('/'), request, response)
    if (route === 'changes') return streamChanges(device, response)
    return sendAsset(route, response)
  }

  server.on('error', (error) => log.warn('The web interface failed', error))
  server.on('request', (request, response) => {
    for (const [name, value] of Object.entries(HEADERS)) response.setHeader(name, value)
    answer(request, response).catch((error: unknown) => sendFailure(error, response, log))
  })
  return {
    gate,
    async close() {
      calls.stop()
      server.close().closeAllConnections()
      await once(server, 'close')
    },
  }
}

/** The address holds the token, so it is never logged. */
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
