import type { EventEmitter } from 'node:events'
import type { SecretStream } from 'hyperdht'
import type { DeviceId } from '../model/ids.js'
import { NoiseSocket } from './noise-socket.js'

export type Transport = 'tcp' | 'udp'

export interface CarrierListener {
  message(message: Buffer): void
  /** Bytes have come, whether or not they complete a message. */
  arriving?(bytes: number): void
  drained(): void
  /** Comes once, and no message after it. */
  lost(): void
}

const KEEP_ALIVE_MS = 2000
const SILENCE_LIMIT_MS = 10_000
const EXPECTED_TRAFFIC_MS = 2 * KEEP_ALIVE_MS
const LINGER_MS = 1000

/** An open Noise stream that notices when its other end has gone. */
export class Carrier {
  readonly remote: DeviceId
  readonly transport: Transport
  /** Resolves when the stream has closed, which may be up to LINGER_MS after `lost`. */
  readonly gone: Promise<void>
  congested = false

  private listener: CarrierListener | null = null
  private open = true

  constructor(private readonly stream: SecretStream | NoiseSocket) {
    this.transport = stream instanceof NoiseSocket ? 'tcp' : 'udp'
    this.remote = stream.remotePublicKey.toString('hex') as DeviceId
    this.gone = new Promise((resolve) => stream.once('close', resolve))
    stream.setKeepAlive(KEEP_ALIVE_MS)
    stream.setTimeout(SILENCE_LIMIT_MS)
    stream.on('data', (message: Buffer) => this.open && this.listener?.message(message))
    // This listener must run before the stream's own, which may free the bytes.
    const raw: EventEmitter = stream.rawStream
    raw.prependListener('data', ({ length }: Buffer) => this.listener?.arriving?.(length))
    stream.on('drain', () => {
      this.congested = false
      if (this.open) this.listener?.drained()
    })
    for (const event of ['end', 'error', 'close']) stream.on(event, () => this.close())
  }

  /** Where the other end's UDP packets come from. */
  get udpHost(): string | undefined {
    return this.stream instanceof NoiseSocket ? undefined : (this.stream.rawStream.remoteHost ?? undefined)
  }

  listen(listener: CarrierListener): void {
    this.listener = listener
  }

  send(head: Buffer, body?: Buffer): void {
    const { stream } = this
    if (!this.open) return
    this.congested = !(stream instanceof NoiseSocket
      ? stream.write(head, body)
      : stream.write(joined(stream, head, body)))
  }

  /** Closes the carrier unless bytes arrive within two keep-alive periods, which is sooner than the usual limit. */
  expectTraffic(): void {
    const timer = setTimeout(() => this.close(), EXPECTED_TRAFFIC_MS).unref()
    this.stream.rawStream.once('data', () => clearTimeout(timer))
  }

  close(): void {
    if (!this.open) return
    this.open = false
    this.stream.end()
    const timer = setTimeout(() => this.stream.destroy(), LINGER_MS)
    void this.gone.then(() => clearTimeout(timer))
    this.listener?.lost()
  }
}

/** The parts are copied once, into the buffer in which they are encrypted. */
function joined(stream: SecretStream, head: Buffer, body: Buffer | undefined): Buffer {
  const message = stream.alloc(head.length + (body?.length ?? 0))
  message.set(head)
  if (body) message.set(body, head.length)
  return message
}
