import type { Log } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import type { Device } from '../../engine/device.js'
import { serveWeb, type WebServer } from './server.js'

export interface WebControl {
  /**
   * The address of the page, secret included, good until the daemon stops. With `once`, an address that works a
   * single time and is therefore fit for a command line, which every user of the machine can read.
   */
  ui(args?: { once?: boolean }): Promise<{ url: string }>
}

/**
 * Nothing listens until someone asks for the address. The server's code is loaded at the start all the same, because
 * Node never tries an import again once it has failed, as it would while descriptors are short.
 */
export class WebInterface {
  readonly api: WebControl = {
    ui: async ({ once = false } = {}) => {
      if (this.closed) throw new UserError('The daemon is stopping. Mount it again first.')
      const { gate } = await (this.server ??= this.start())
      return { url: once ? gate.ticketAddress() : gate.address() }
    },
  }

  private server: Promise<WebServer> | undefined
  private closed = false

  constructor(
    private readonly device: Device,
    private readonly log: Log,
  ) {}

  async close(): Promise<void> {
    this.closed = true
    const server = await this.server?.catch(() => undefined)
    await server?.close()
  }

  private async start(): Promise<WebServer> {
    try {
      return await serveWeb(this.device, this.log)
    } catch (error) {
      this.server = undefined
      throw error
    }
  }
}
