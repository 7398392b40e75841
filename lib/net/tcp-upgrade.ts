import { isLoopback } from './settings.js'
import type { CarriedLink } from './carried-link.js'
import type { TcpDialler } from './tcp-dialler.js'
import { Retry } from './timing.js'

const LONGEST_WAIT_MS = 300_000
/** If TCP breaks sooner than this, redialling keeps its slow pace, since each break can stall the link. */
const STEADY_MS = 60_000

/** Keeps trying to move one link to TCP. Both ends try, as a firewall may let only one of them through. */
export class TcpUpgrade {
  private readonly retry = new Retry(500, LONGEST_WAIT_MS, () => this.dial())
  private offered = ''
  private movedMs: number | undefined

  constructor(
    private readonly link: CarriedLink,
    private readonly dialler: TcpDialler,
    private readonly loopbackOnly: boolean,
  ) {}

  /** Call it when the link's transport or offer may have changed. */
  update(): void {
    const offered = JSON.stringify(this.link.offer ?? null)
    const steady = performance.now() - (this.movedMs ?? Infinity) > STEADY_MS
    this.movedMs = this.link.transport === 'tcp' ? (this.movedMs ?? performance.now()) : undefined
    if (offered !== this.offered || (steady && this.link.transport !== 'tcp')) this.retry.reset()
    this.offered = offered
  }

  retryNow(): void {
    this.retry.reset()
  }

  stop(): void {
    this.retry.stop()
  }

  private async dial(): Promise<void> {
    const { offer, udpHost, remote, transport } = this.link
    if (transport === 'tcp' || !offer || udpHost === undefined) return
    // An offered loopback address would lead to this machine. The UDP address is tried in case its port is forwarded.
    const hosts = [udpHost, ...offer.hosts.filter((host) => !isLoopback(host))]
    const allowed = this.loopbackOnly ? hosts.filter(isLoopback) : hosts
    const sought = { devices: [remote], topics: [] }
    await Promise.all(allowed.map((host) => this.dialler.dial({ host, port: offer.port }, sought)))
  }
}
