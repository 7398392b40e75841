import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer, type AddressInfo, type Socket } from 'node:net'
import { setImmediate } from 'node:timers/promises'
import type { KeyPair } from 'hyperdht'
import curve from 'noise-curve-ed'
import Noise from 'noise-handshake'
import type { Log } from '../base/environment.js'
import { messageOf, ProtocolError } from '../base/errors.js'
import type { DeviceId, Hash } from '../model/ids.js'
import type { LinkTable } from './link-table.js'
import { NoiseSocket } from './noise-socket.js'
import type { Address } from './settings.js'
import { Retry } from './timing.js'

/** What a device can be found by: its key, or the topic of one of its codes. */
export type Locator = DeviceId | Hash

/** Whom a call is for: one of these devices, or whoever has one of these topics. */
export interface Sought {
  readonly devices: readonly DeviceId[]
  readonly topics: readonly Hash[]
}

const VERSION = 2
const PROLOGUE = Buffer.from(`bbfs tcp ${VERSION}`)
const MAX_HANDSHAKE_BYTES = 256
const MAX_TAGS = 1024
const HANDSHAKE_LIMIT_MS = 5000
export const NONCE_BYTES = 16
export const TAG_BYTES = 16
const MAX_DIALS = 64
export const MAX_HANDSHAKES = 64

/** Makes and answers calls over TCP, and hands the streams to the link table. It keeps trying for a port that is taken. */
export class TcpEndpoint {
  /** Undefined until it listens. */
  port: number | undefined

  private readonly server = createServer((socket) => void this.accept(socket))
  private readonly binding = new Retry(250, 5000, () => this.bind())
  /** The calls that are being answered, oldest first. */
  private readonly handshakes = new Set<Socket>()
  private readonly dials = new Map<string, { socket: Socket; ended: Promise<void> }>()
  /** Addresses to which a call is still open. */
  private readonly answered = new Set<string>()
  /** Addresses that have been reported as speaking something else. */
  private readonly foreign = new Set<string>()
  private closed = false

  constructor(
    private readonly address: Address,
    private readonly keyPair: KeyPair,
    private readonly links: LinkTable,
    private readonly owner: { ownLocators(): readonly Locator[]; listening(): void },
    private readonly log: Log,
  ) {
    // Only the first error is reported, since `bind` goes on trying.
    this.server.on('error', () => {})
    this.server.once('error', (error) => {
      const problem = `Cannot answer on TCP port ${address.port} (${messageOf(error)}).`
      log.warn(`${problem} Trying on; --port chooses another.`)
    })
  }

  /** Resolves once the stream carries a link or the attempt has failed. One address gets one call at a time. */
  async dial({ host, port }: Address, sought: Sought): Promise<void> {
    const name = `${host}:${port}`
    if (this.closed || this.answered.has(name) || sought.devices.length + sought.topics.length === 0) return
    if (!this.dials.has(name) && this.dials.size < MAX_DIALS) {
      const socket = connect({ host, port, family: 4 })
      const ended = this.open(name, socket, sought).finally(() => this.dials.delete(name))
      this.dials.set(name, { socket, ended })
    }
    await this.dials.get(name)?.ended
  }

  async settled(): Promise<void> {
    await Promise.all([...this.dials.values()].map(({ ended }) => ended))
  }

  /** Streams that carry links stay open. */
  close(): void {
    this.closed = true
    for (const [name, { socket }] of this.dials) if (!this.answered.has(name)) socket.destroy()
    this.binding.stop()
    this.server.close()
    for (const socket of this.handshakes) socket.destroy()
  }

  private reportForeign(name: string): void {
    if (this.foreign.has(name) || this.foreign.size >= MAX_DIALS) return
    this.foreign.add(name)
    this.log.warn(
      `What answers at ${name} is not this version of bbfs. Check the address, or upgrade both devices.`,
    )
  }

  private async open(name: string, socket: Socket, { devices, topics }: Sought): Promise<void> {
    const stream = await call(socket, this.keyPair, [...topics, ...devices], () => this.reportForeign(name))
    if (!stream || socket.destroyed) return
    // When a topic is sought, any key may answer. The sync protocol then checks that it knows the code.
    const remote = stream.remotePublicKey.toString('hex') as DeviceId
    if (topics.length === 0 && !devices.includes(remote)) return stream.destroy()
    this.answered.add(name)
    socket.once('close', () => this.answered.delete(name))
    await this.links.add(stream)
  }

  private async bind(): Promise<void> {
    const [outcome] = await Promise.allSettled([once(this.server.listen(this.address), 'listening')])
    if (this.closed) return void this.server.close()
    if (outcome.status === 'rejected') return
    this.binding.stop()
    this.port = (this.server.address() as AddressInfo).port
    this.log.info(`Listening on TCP port ${this.port}`)
    this.owner.listening()
  }

  private async accept(socket: Socket): Promise<void> {
    this.handshakes.add(socket)
    // The oldest handshakes are ended first, so that idle connections cannot shut out a peer.
    for (const oldest of [...this.handshakes].slice(0, -MAX_HANDSHAKES)) oldest.destroy()
    const stream = await answer(socket, this.keyPair, this.owner.ownLocators())
    this.handshakes.delete(socket)
    if (stream && !socket.destroyed) void this.links.add(stream)
  }
}

/**
 * A tag names a locator to those who know it already, and looks random to everyone else. `context` holds a fresh
 * nonce. Tags only keep a device private. The Noise handshake proves who it is.
 */
export function tagOf(locator: Locator, purpose: 'announcement' | 'call', context: Buffer): Buffer {
  const hmac = createHmac('sha256', Buffer.from(locator, 'hex'))
  return hmac.update(`bbfs ${purpose}\0`).update(context).digest().subarray(0, TAG_BYTES)
}

/**
 * Turns a TCP connection into a Noise stream. Noise XX shows a device's key to whoever calls, so the caller
 * first shows that it knows whom it is calling:
 *
 *     listener: version (1) | nonce (16)
 *     caller:   count (2) | a tag, over that nonce, for each locator that it seeks
 *
 * The three messages of the handshake follow, each after its length (2, big-endian).
 *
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

async function agree(socket: Socket, keyPair: KeyPair, isCaller: boolean): Promise<Noise> {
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
