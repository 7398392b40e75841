import type { SecretStream } from 'hyperdht'
import type { Log } from '../model/environment.js'
import type { DeviceId } from '../model/ids.js'
import { MAX_FRAME_BYTES, type Link } from './network.js'

type Listener = Parameters<Link['listen']>[0]

const KEEP_ALIVE_MS = 4000
const SILENCE_LIMIT_MS = 12_000
const LINGER_MS = 1000

/** A link over an open Noise stream, whatever carries that. */
export class StreamLink implements Link {
  readonly remote: DeviceId
  readonly binding: Buffer
  /** True at both ends or at neither: the device with the greater key dialled. */
  readonly dialledByGreater: boolean
  /** Resolves when the stream has gone, which may be a little after the link closed. */
  readonly gone: Promise<void>
  backlogBytes = 0

  private listener: Listener | null = null
  private readonly waiting: Buffer[] = []
  private congested = false
  private closed = false

  constructor(
    private readonly stream: SecretStream,
    readonly transport: string,
    private readonly log: Log,
  ) {
    this.remote = stream.remotePublicKey.toString('hex') as DeviceId
    this.binding = Buffer.from(stream.handshakeHash)
    this.dialledByGreater = stream.isInitiator === stream.publicKey.compare(stream.remotePublicKey) > 0
    this.gone = new Promise((resolve) => stream.once('close', resolve))
    stream.setKeepAlive(KEEP_ALIVE_MS)
    stream.setTimeout(SILENCE_LIMIT_MS)
    stream.on('data', (frame: Buffer) => this.receive(frame))
    stream.on('drain', () => {
      this.congested = false
      this.flush()
    })
    for (const event of ['end', 'error', 'close']) stream.on(event, () => this.close())
  }

  listen(listener: Listener): void {
    this.listener = listener
    if (this.closed) listener.closed()
  }

  send(frame: Buffer): void {
    if (this.closed || !this.fits(frame)) return
    this.waiting.push(frame)
    this.backlogBytes += frame.length
    this.flush()
  }

  close(): void {
    if (this.closed) return
    this.closed = true
    for (const frame of this.waiting.splice(0)) this.stream.write(frame)
    this.backlogBytes = 0
    this.stream.end()
    const timer = setTimeout(() => this.stream.destroy(), LINGER_MS)
    void this.gone.then(() => clearTimeout(timer))
    this.listener?.closed()
  }

  private flush(): void {
    while (!this.congested) {
      const frame = this.waiting.shift()
      if (!frame) return
      this.backlogBytes -= frame.length
      this.congested = !this.stream.write(frame)
    }
  }

  private receive(frame: Buffer): void {
    if (this.closed || !this.fits(frame)) return
    try {
      this.listener?.frame(frame)
    } catch (error) {
      this.log.warn(`Dropping the link to ${this.remote}: a frame could not be handled`, error)
      this.close()
    }
  }

  private fits(frame: Buffer): boolean {
    if (frame.length <= MAX_FRAME_BYTES) return true
    this.log.warn(`Dropping the link to ${this.remote}: a frame of ${frame.length} bytes is too large`)
    this.close()
    return false
  }
}
