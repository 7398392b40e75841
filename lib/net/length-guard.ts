import type { Socket } from 'node:net'
import { MAX_MESSAGE_BYTES } from './link-messages.js'

const PREFIX_BYTES = 3
const SEAL_BYTES = 17
/** In either direction, at least this many short messages set a stream up. */
const OPENING_MESSAGES = 3
const MAX_OPENING_BYTES = 256

/**
 * secret-stream buffers whatever length it is promised, up to 16 MiB, even before the handshake. This follows
 * its length prefixes, and destroys the socket at the first that is too great.
 */
export function guardLengths(socket: Socket): void {
  let messages = 0
  let prefixBytes = 0
  let length = 0
  /** Where the next byte of a prefix is, counted from the start of the next data. */
  let position = 0
  // Unlike `on`, this leaves it to the stream to start the flow.
  socket.prependListener('data', (data: Buffer) => {
    while (position < data.length) {
      length += data.readUInt8(position++) << (8 * prefixBytes++)
      if (prefixBytes < PREFIX_BYTES) continue
      const limit = messages++ < OPENING_MESSAGES ? MAX_OPENING_BYTES : MAX_MESSAGE_BYTES + SEAL_BYTES
      if (length > limit) return void socket.destroy()
      position += length
      length = prefixBytes = 0
    }
    position -= data.length
  })
}
