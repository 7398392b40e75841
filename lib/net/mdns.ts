import type { RemoteInfo } from 'node:dgram'
import multicastDns, { type Packet, type Responder } from 'multicast-dns'
import type { Log } from '../base/environment.js'
import {
  asksForDevices,
  QUESTION,
  readAnnouncement,
  writeAnnouncements,
  type Announcement,
} from './announcements.js'
import type { Locator } from './tags.js'

const GROUP = '224.0.0.251'
/** However often it is asked, a device announces itself no more often than this. */
export const ANNOUNCEMENT_GAP_MS = 250

export interface MdnsOwner {
  /** Undefined while this device cannot be called. */
  port(): number | undefined
  ownLocators(): readonly Locator[]
  heard(announcement: Announcement): void
}

/** mDNS, with a socket for each of this machine's addresses, since a socket sends on one interface only. */
export class Mdns {
  private readonly responders = new Map<string, Responder>()
  private announcedMs = -Infinity
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly owner: MdnsOwner,
    private readonly log: Log,
  ) {}

  /** Uses these addresses and no others. */
  use(hosts: readonly string[]): void {
    for (const [host, responder] of this.responders) {
      if (hosts.includes(host)) continue
      this.responders.delete(host)
      responder.destroy()
    }
    for (const host of hosts) if (!this.responders.has(host)) this.responders.set(host, this.open(host))
  }

  ask(): void {
    for (const responder of this.responders.values()) responder.query([QUESTION])
  }

  announce(): void {
    const waitMs = Math.max(0, this.announcedMs + ANNOUNCEMENT_GAP_MS - performance.now())
    this.timer ??= setTimeout(() => this.announceNow(), waitMs)
  }

  close(): void {
    clearTimeout(this.timer)
    this.use([])
  }

  private announceNow(): void {
    this.timer = undefined
    const port = this.owner.port()
    if (port === undefined) return
    this.announcedMs = performance.now()
    for (const [host, responder] of this.responders) {
      const packets = writeAnnouncements({ host, port }, this.owner.ownLocators())
      for (const records of packets) responder.respond(records)
    }
  }

  private open(host: string): Responder {
    // A socket that is bound to the group hears nothing from beyond the LAN, and steals no unicast packets from
    // the system's own responder.
    return multicastDns({ interface: host, bind: GROUP })
      .on('error', (error) => this.log.warn(`Cannot use mDNS on ${host}`, error))
      .on('query', (packet: Packet) => asksForDevices(packet) && this.announce())
      .on('response', (packet: Packet, { address }: RemoteInfo) => {
        const announcement = readAnnouncement(packet, address)
        if (announcement) this.owner.heard(announcement)
      })
  }
}
