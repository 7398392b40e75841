import { randomBytes } from 'node:crypto'
import type { RemoteInfo } from 'node:dgram'
import multicastDns, { type Packet, type ResourceRecord, type Responder } from 'multicast-dns'
import type { Log } from '../base/environment.js'
import type { Address } from './settings.js'
import { NONCE_BYTES, TAG_BYTES, tagOf, type Locator } from './tcp-endpoint.js'
import { runOnly } from './timing.js'

const GROUP = '224.0.0.251'
/** However often it is asked, a device announces itself no more often than this. */
export const ANNOUNCEMENT_GAP_MS = 250
const SERVICE = '_bbfs._tcp.local'
const INSTANCE = new RegExp(`^([0-9a-f]{${2 * NONCE_BYTES}})\\.${SERVICE.replaceAll('.', '\\.')}$`)
const VERSION = 'v=1'
/** Tags are padded to this many, so that their number does not reveal an open invitation. They fit in one packet. */
const TAGS_PER_PACKET = 16
const TTL_SECONDS = 10

interface MdnsOwner {
  /** Undefined while this device cannot be called. */
  port(): number | undefined
  ownLocators(): readonly Locator[]
  /** `has` tells whether the device that announced itself has a key or topic. */
  heard(address: Address, has: (locator: Locator) => boolean): void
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
    const open = (host: string): Responder => this.open(host)
    runOnly(this.responders, hosts, open, (responder) => responder.destroy())
  }

  ask(): void {
    for (const responder of this.responders.values()) responder.query([{ name: SERVICE, type: 'PTR' }])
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
    const locators = this.owner.ownLocators()
    for (const [host, responder] of this.responders)
      for (let start = 0; start < locators.length; start += TAGS_PER_PACKET)
        responder.respond(recordsOf({ host, port }, locators.slice(start, start + TAGS_PER_PACKET)))
  }

  private open(host: string): Responder {
    // A socket that is bound to the group hears nothing from beyond the LAN, and steals no unicast packets from
    // the system's own responder.
    return multicastDns({ interface: host, bind: GROUP })
      .on('error', (error) => this.log.warn(`Cannot use mDNS on ${host}`, error))
      .on('query', ({ questions }: Packet) => {
        if (questions.some(({ name, type }) => name === SERVICE && type === 'PTR')) this.announce()
      })
      .on('response', (packet: Packet, { address }: RemoteInfo) => this.read(packet, address))
  }

  /** `sender` is the packet's source address. Anything but an announcement is ignored. */
  private read({ answers }: Packet, sender: string): void {
    const service = answers.find((record) => record.type === 'SRV')
    const text = answers.find((record) => record.type === 'TXT')
    const nonce = INSTANCE.exec(service?.name ?? '')?.[1]
    if (!service?.data.port || !text || nonce === undefined) return
    const entries = new Set(text.data.map(String))
    if (!entries.has(VERSION)) return
    const address = { host: sender, port: service.data.port }
    this.owner.heard(address, (locator) => entries.has(entryOf(locator, nonce, address)))
  }
}

/** A device's DNS-SD records. Their names come from a fresh nonce, and their text holds only tags. */
function recordsOf(address: Address, locators: readonly Locator[]): ResourceRecord[] {
  const nonce = randomBytes(NONCE_BYTES).toString('hex')
  const entries = locators.map((locator) => entryOf(locator, nonce, address))
  while (entries.length < TAGS_PER_PACKET) entries.push(randomBytes(TAG_BYTES).toString('hex'))
  const [name, target, ttl] = [`${nonce}.${SERVICE}`, `${nonce}.local`, TTL_SECONDS]
  return [
    { type: 'PTR', name: SERVICE, ttl, data: name },
    { type: 'SRV', name, ttl, data: { port: address.port, target } },
    { type: 'TXT', name, ttl, data: [VERSION, ...entries.sort()] },
    { type: 'A', name: target, ttl, data: address.host },
  ]
}

/** The tag covers the address, so that an announcement repeated from elsewhere draws no calls. */
function entryOf(locator: Locator, nonce: string, { host, port }: Address): string {
  return tagOf(locator, 'announcement', Buffer.from(`${nonce} ${host}:${port}`)).toString('hex')
}
