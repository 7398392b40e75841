/**
 * Turns a TCP connection into a Noise stream. Noise XX shows a device's key to whoever calls, so the caller
 * first shows that it knows whom it is calling:
 *
 *     listener: version (1) | nonce (16)
 *     caller:   count (2) | a tag, over that nonce, for each locator that it seeks
 *
 * The three messages of the handshake follow, each after its length (2, big-endian).
 */
import { randomBytes, timingSafeEqual } from 'node:crypto'
import type { Socket } from 'node:net'
import { setImmediate } from 'node:timers/promises'
import type { KeyPair } from 'hyperdht'
import curve from 'noise-curve-ed'
import Noise from 'noise-handshake'
import { ProtocolError } from '../base/errors.js'
import { NoiseSocket, type Session } from './noise-socket.js'
import { NONCE_BYTES, TAG_BYTES, tagOf, type Locator } from './tags.js'

const VERSION = 2
const PROLOGUE = Buffer.from(`bbfs tcp ${VERSION}`)
const MAX_HANDSHAKE_BYTES = 256
const MAX_TAGS = 1024
const HANDSHAKE_LIMIT_MS = 5000

/**
 * Resolves to null, with the socket destroyed, if the handshake fails or takes too long. `onForeign` hears of a
 * listener that is another program, or another version of this one.
 */
export function call(
  socket: Socket,
  keyPair: KeyPair,
  sought: readonly Locator[],
  onForeign?: () => void,
): Promise<NoiseSocket | null> {
  return handshake(socket, keyPair, true, async () => {
    const challenge = await read(socket, 1 + NONCE_BYTES)
    if (challenge[0] !== VERSION) {
      onForeign?.()
      throw new ProtocolError('another protocol')
    }
    const tags = sought.slice(0, MAX_TAGS).map((locator) => tagOf(locator, 'call', challenge))
    const count = Buffer.alloc(2)
    count.writeUInt16LE(tags.length)
    socket.write(Buffer.concat([count, ...tags]))
  })
}

/** The other end of `call`. */
export function answer(
  socket: Socket,
  keyPair: KeyPair,
  own: readonly Locator[],
): Promise<NoiseSocket | null> {
  return handshake(socket, keyPair, false, async () => {
    const challenge = Buffer.concat([Buffer.of(VERSION), randomBytes(NONCE_BYTES)])
    socket.write(challenge)
    const count = (await read(socket, 2)).readUInt16LE()
    if (count === 0 || count > MAX_TAGS) throw new ProtocolError('a wrong number of tags')
    const tags = await read(socket, count * TAG_BYTES)
    const expected = own.map((locator) => tagOf(locator, 'call', challenge))
    for (let start = 0; start < tags.length; start += TAG_BYTES) {
      if (expected.some((tag) => timingSafeEqual(tag, tags.subarray(start, start + TAG_BYTES)))) return
    }
    throw new ProtocolError('a call for someone else')
  })
}

async function handshake(
  socket: Socket,
  keyPair: KeyPair,
  isCaller: boolean,
  prelude: () => Promise<void>,
): Promise<NoiseSocket | null> {
  const timer = setTimeout(() => socket.destroy(), HANDSHAKE_LIMIT_MS)
  socket.setNoDelay(true).on('error', () => {})
  try {
    await prelude()
    const session = await agree(socket, keyPair, isCaller)
    // A socket cannot be paused or resumed until a tick after its last `readable` listener has gone.
    await setImmediate()
    return socket.destroyed ? null : new NoiseSocket(socket, session)
  } catch {
    socket.destroy()
    return null
  } finally {
    clearTimeout(timer)
  }
}

async function agree(socket: Socket, keyPair: KeyPair, isCaller: boolean): Promise<Session> {
  const noise = new Noise('XX', isCaller, keyPair, { curve })
  noise.initialise(PROLOGUE)
  for (let speaks = isCaller; !noise.complete; speaks = !speaks) {
    if (speaks) {
      const message = noise.send()
      socket.write(Buffer.concat([Buffer.of(0, message.length), message]))
    } else {
      const length = (await read(socket, 2)).readUInt16BE()
      if (length === 0 || length > MAX_HANDSHAKE_BYTES) throw new ProtocolError('not a handshake')
      noise.recv(await read(socket, length))
    }
  }
  return noise
}

/** Leaves whatever follows in the socket. */
function read(socket: Socket, bytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const closed = (): void => reject(new Error('The connection ended'))
    const readable = (): void => {
      const data = socket.read(bytes) as Buffer | null
      if (!data) return
      socket.off('readable', readable).off('close', closed)
      if (data.length === bytes) resolve(data)
      else closed()
    }
    if (socket.destroyed) closed()
    else socket.on('readable', readable).on('close', closed)
  })
}
