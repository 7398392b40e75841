/** What the two ends of a link say to each other on a carrier, after their greetings. */
import { isIPv4 } from 'node:net'
import { checked, decode, encode, list, struct, text, uint } from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import { MAX_FRAME_BYTES } from './network.js'

/** Where a device listens for TCP. */
export interface Offer {
  readonly hosts: readonly string[]
  readonly port: number
}

type LinkMessage =
  | { type: 'frame'; sequence: number; frame: Buffer }
  | { type: 'ack'; count: number }
  | { type: 'offer'; offer: Offer }

const [FRAME, ACK, OFFER] = [0, 1, 2]
const NUMBER_BYTES = 6
const HEAD_BYTES = 1 + NUMBER_BYTES
export const MAX_MESSAGE_BYTES = HEAD_BYTES + MAX_FRAME_BYTES
export const MAX_OFFERED_HOSTS = 8

const offerCodec = struct<Offer>({
  hosts: list(checked(text(15, 'latin1'), 'address', isIPv4), MAX_OFFERED_HOSTS),
  port: checked(uint(65535), 'port', (port) => port > 0),
})

/** The bytes that go in front of a frame. */
export function frameHead(sequence: number): Buffer {
  return numbered(FRAME, sequence)
}

/** Says that the first `count` frames have arrived. */
export function ackMessage(count: number): Buffer {
  return numbered(ACK, count)
}

export function offerMessage(offer: Offer): Buffer {
  return Buffer.concat([Buffer.of(OFFER), encode(offerCodec, offer)])
}

export function readMessage(message: Buffer): LinkMessage {
  if (message.length > MAX_MESSAGE_BYTES) throw new ProtocolError('a frame is too large')
  if (message[0] === OFFER) return { type: 'offer', offer: decode(offerCodec, message.subarray(1)) }
  if (message.length < HEAD_BYTES) throw new ProtocolError('a message is cut short')
  const number = message.readUIntLE(1, NUMBER_BYTES)
  if (message[0] === FRAME) return { type: 'frame', sequence: number, frame: message.subarray(HEAD_BYTES) }
  if (message[0] === ACK) return { type: 'ack', count: number }
  throw new ProtocolError('a message of an unknown kind')
}

function numbered(kind: number, number: number): Buffer {
  const head = Buffer.allocUnsafe(HEAD_BYTES)
  head[0] = kind
  head.writeUIntLE(number, 1, NUMBER_BYTES)
  return head
}
