/** A device's DNS-SD records. Their names come from a fresh nonce, and their text holds only tags. */
import { randomBytes } from 'node:crypto'
import type { Packet, Question, ResourceRecord } from 'multicast-dns'
import type { Address } from './bootstrap.js'
import { NONCE_BYTES, TAG_BYTES, tagOf, type Handle } from './tags.js'

const SERVICE = '_bbfs._tcp.local'
const INSTANCE = new RegExp(`^([0-9a-f]{${2 * NONCE_BYTES}})\\.${SERVICE.replaceAll('.', '\\.')}$`)
const VERSION = 'v=1'
/** Tags are padded to this many, so that an open code does not show. They fit in one packet. */
const TAGS_PER_PACKET = 16
const TTL_SECONDS = 10

export const QUESTION: Question = { name: SERVICE, type: 'PTR' }

export interface Announcement {
  readonly address: Address
  names(handle: Handle): boolean
}

export function asksForDevices({ questions }: Packet): boolean {
  return questions.some(({ name, type }) => name === SERVICE && type === 'PTR')
}

/** The records of each packet. */
export function writeAnnouncements(address: Address, handles: readonly Handle[]): ResourceRecord[][] {
  const packets: ResourceRecord[][] = []
  for (let start = 0; start < handles.length; start += TAGS_PER_PACKET) {
    packets.push(recordsOf(address, handles.slice(start, start + TAGS_PER_PACKET)))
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
  return { address, names: (handle) => entries.has(entryOf(handle, nonce, address)) }
}

function recordsOf(address: Address, handles: readonly Handle[]): ResourceRecord[] {
  const nonce = randomBytes(NONCE_BYTES).toString('hex')
  const entries = handles.map((handle) => entryOf(handle, nonce, address))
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
function entryOf(handle: Handle, nonce: string, { host, port }: Address): string {
  return tagOf(handle, 'announcement', Buffer.from(`${nonce} ${host}:${port}`)).toString('hex')
}
