import { randomBytes, timingSafeEqual } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { IncomingMessage } from 'node:http'
import type { Clock } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { LOOPBACK } from '../../net/settings.js'

const TICKET_MS = 2 * 60_000
const NO_SECRET = 'This address is incomplete or out of date. Run `bbfs ui` to open bbfs.'

/** A request that is turned away with an HTTP status of its own. */
export class HttpError extends UserError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message)
  }
}

/**
 * Decides which requests are answered. A request must have the secret token as the first name in its path. The token
 * is not a cookie, because browsers send a cookie to every port of its host, and so to other users' servers.
 */
export class Authenticator {
  private readonly token = newSecret()
  /** A ticket is a secret that can be swapped once for the token. The map gives the time at which each expires. */
  private readonly tickets = new Map<string, number>()

  constructor(
    private readonly port: number,
    private readonly clock: Clock,
  ) {}

  address(): string {
    return `http://${LOOPBACK}:${this.port}/${this.token}/`
  }

  ticketAddress(): string {
    const now = this.clock.elapsed()
    for (const [ticket, expiry] of this.tickets) if (expiry < now) this.tickets.delete(ticket)
    const ticket = newSecret()
    this.tickets.set(ticket, now + TICKET_MS)
    return `http://${LOOPBACK}:${this.port}/${ticket}`
  }

  async admit(request: IncomingMessage): Promise<{ route: string } | { redirect: string }> {
    const { host, origin } = request.headers
    if (host !== `${LOOPBACK}:${this.port}` && host !== `localhost:${this.port}`) {
      throw new HttpError(403, 'bbfs answers only at its loopback address.')
    }
    if (origin !== undefined && origin !== `http://${host}`) {
      throw new HttpError(403, 'bbfs answers only its own page.')
    }
    const [, secret = '', route] = /^\/([\w-]+)(?:\/([^?]*))?(?:\?|$)/.exec(request.url ?? '') ?? []
    const known = same(secret, this.token)
    if (known && route !== undefined) return { route }
    if (known || (await this.redeem(secret, request))) return { redirect: `/${this.token}/` }
    throw new HttpError(401, NO_SECRET)
  }

  /**
   * Uses up a ticket. Another user of the machine could read it in the process list and be quicker than the browser,
   * so it counts only on a connection that the daemon's own user opened.
   */
  private async redeem(secret: string, request: IncomingMessage): Promise<boolean> {
    const found = [...this.tickets].find(([ticket]) => same(secret, ticket))
    if (!found || found[1] < this.clock.elapsed()) return false
    const owner = await socketOwner(request.socket.remotePort ?? 0, this.port)
    return owner === process.getuid?.() && this.tickets.delete(found[0])
  }
}

function newSecret(): string {
  return randomBytes(24).toString('base64url')
}

function same(given: string, secret: string): boolean {
  return given.length === secret.length && timingSafeEqual(Buffer.from(given), Buffer.from(secret))
}

/** The user id of the client's end of a connection to 127.0.0.1. An IPv6 socket can be that end too. */
async function socketOwner(clientPort: number, serverPort: number): Promise<number | undefined> {
  const end = (port: number): string => `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`
  for (const table of ['tcp', 'tcp6']) {
    const text = await readFile(`/proc/net/${table}`, 'latin1').catch(() => '')
    for (const line of text.split('\n')) {
      const [, local, remote, state, , , , user] = line.trim().split(/\s+/)
      const established = state === '01'
      if (established && local?.endsWith(end(clientPort)) && remote?.endsWith(end(serverPort)))
        return Number(user)
    }
  }
  return undefined
}
