import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Device } from '../device/device.js'
import type { Log } from '../model/environment.js'
import { messageOf } from '../model/errors.js'
import { Gate, LOOPBACK } from './gate.js'
import { Refusal } from './refusal.js'

export interface WebServer {
  readonly gate: Gate
  close(): Promise<void>
}

export async function serveWeb(device: Device, log: Log): Promise<WebServer> {
  const server = createServer().listen(0, LOOPBACK)
  await once(server, 'listening')
  const gate = new Gate((server.address() as AddressInfo).port, device.replica.env.clock)
  server.on('error', (error) => log.warn('The web interface failed', error))
  server.on('request', (request, response) => {
    response.setHeader('Content-Type', 'text/plain; charset=utf-8')
    gate
      .admit(request)
      .then(() => response.end(JSON.stringify(device.api.status())))
      .catch((error) =>
        response.writeHead(error instanceof Refusal ? error.status : 500).end(messageOf(error)),
      )
  })
  return {
    gate,
    async close() {
      server.close().closeAllConnections()
      await once(server, 'close')
    },
  }
}
