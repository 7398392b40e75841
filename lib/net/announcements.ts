/** A device's DNS-SD records. Their names come from a fresh nonce, and their text holds only tags. */
import { randomBytes } from 'node:crypto'
import type { Packet, Question, ResourceRecord } from 'multicast-dns'
import type { Address } from './settings.js'
import { NONCE_BYTES, TAG_BYTES, tagOf, type Locator } from './tags.js'

const SERVICE = '_bbfs._tcp.local'
const INSTANCE = new RegExp(`^([0-9a-f]{${2 * NONCE_BYTES}})\\.${SERVICE.replaceAll('.', '\\.')}$`)
const VERSION = 'v=1'
/** Tags are padded to this many, so that their number does not reveal an open invitation. They fit in one packet. */
const TAGS_PER_PACKET = 16
const TTL_SECONDS = 10

export const QUESTION: Question = { name: SERVICE, type: 'PTR' }

export interface Announcement {
  readonly address: Address
  /** Whether the announcer has this key or topic. */
  names(locator: Locator): boolean
}

export function asksForDevices({ questions }: Packet): boolean {
  return questions.some(({ name, type }) => name === SERVICE && type === 'PTR')
}

/** Returns one list of records for each packet to send. */
export function writeAnnouncements(address: Address, locators: readonly Locator[]): ResourceRecord[][] {
  const packets: ResourceRecord[][] = []
  for (let start = 0; start < locators.length; start += TAGS_PER_PACKET) {
    packets.push(recordsOf(address, locators.slice(start, start + TAGS_PER_PACKET)))
  }
  return packets
}

/** `sender` is the packet's source address. Null for anything but an announcement. */
export function readAnnouncement({ answers }: Packet, sender: string): Announcement | null {
  const service = answers.find((record) => record.type === 'SRV')
  const text = answers.find((record) => record.type === 'TXT')
  const nonce = INSTANCE.exec(service?.name ?? '')?.[1]
  if (!service?.data.port || !text || nonce === undefined) return null
  const entries = new Set(text.data.map(String))
  if (!entries.has(VERSION)) return null
  const address = { host: sender, port: service.data.port }
  return { address, names: (locator) => entries.has(entryOf(locator, nonce, address)) }
}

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
