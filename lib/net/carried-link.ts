import type { EventEmitter } from 'node:events'
import type { SecretStream } from 'hyperdht'
import { dispose } from '../base/disposal.js'
import type { Log } from '../base/environment.js'
import { ProtocolError } from '../base/errors.js'
import type { DeviceId } from '../model/ids.js'
import { ackMessage, frameHead, offerMessage, readMessage, type Offer } from './link-messages.js'
import { MAX_FRAME_BYTES, type Link } from './network.js'
import { NoiseSocket } from './noise-socket.js'

type Listener = Parameters<Link['listen']>[0]

export interface LinkOwner {
  /** Only one end closes spare carriers, or each might close the one that the other keeps. */
  readonly closesSpares: boolean
  /** The link has another transport, or an offer has come. */
  changed(): void
  closed(): void
}

const KEEP_ALIVE_MS = 2000
const SILENCE_LIMIT_MS = 10_000
const EXPECTED_TRAFFIC_MS = 2 * KEEP_ALIVE_MS
const LINGER_MS = 1000
const MAX_CARRIERS = 8
/** The most that is sent ahead of the other end's acknowledgements. */
const WINDOW_BYTES = 16 * 1024 * 1024
/** The receiver acknowledges whenever frames of this total weight have arrived. */
const ACK_BYTES = 2 * 1024 * 1024

export type Transport = 'tcp' | 'udp'

interface CarrierListener {
  message(message: Buffer): void
  /** Bytes have come, whether or not they complete a message. */
  arriving?(bytes: number): void
  drained(): void
  /** Comes once, and no message after it. */
  lost(): void
}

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

/**
 * A link that lasts as long as any of its carriers does. It listens on all of them and sends on the best: TCP before
 * UDP, and then the newest. Frames are numbered. When the carrier changes, those that have not been acknowledged are
 * sent again, so each arrives once and in order.
 */
export class CarriedLink implements Link {
  readonly remote: DeviceId
  /** Where the other end last said that it listens for TCP. */
  offer: Offer | undefined
  bytesArrived = 0

  /** Oldest first. */
  private readonly carriers = new Set<Carrier>()
  /** The carriers on which a message has come, which shows that the other end counts them as part of this link. */
  private readonly confirmed = new WeakSet<Carrier>()
  private readonly queue = new FrameQueue()
  private current: Carrier
  private ownOffer: Buffer | undefined
  private listener: Listener | null = null
  private received = 0
  private bytesSinceAck = 0
  private closed = false

  constructor(
    first: Carrier,
    readonly binding: Buffer,
    private readonly owner: LinkOwner,
    private readonly log: Log,
  ) {
    this.remote = first.remote
    this.current = first
    this.attach(first)
  }

  get transport(): Transport {
    return this.current.transport
  }

  get backlogBytes(): number {
    return this.queue.waitingBytes
  }

  get udpHost(): string | undefined {
    return [...this.carriers].findLast(({ transport }) => transport === 'udp')?.udpHost
  }

  attach(carrier: Carrier): void {
    if (this.carriers.size === MAX_CARRIERS) return carrier.close()
    this.carriers.add(carrier)
    carrier.listen({
      message: (message) => this.receive(carrier, message),
      arriving: (bytes) => (this.bytesArrived += bytes),
      drained: () => this.flush(),
      lost: () => {
        this.carriers.delete(carrier)
        this.choose()
      },
    })
    carrier.send(ackMessage(this.received))
  }

  listen(listener: Listener): void {
    this.listener = listener
    if (this.closed) listener.closed()
  }

  send(frame: Buffer): void {
    if (this.closed) return
    if (frame.length > MAX_FRAME_BYTES) return this.drop(new Error(`${frame.length} bytes are too many`))
    this.queue.add(frame)
    this.flush()
  }

  /** Sends nothing if the offer is the same as the last. */
  makeOffer(offer: Offer): void {
    const message = offerMessage(offer)
    if (this.ownOffer?.equals(message)) return
    this.ownOffer = message
    this.current.send(message)
  }

  close(): void {
    if (this.closed) return
    this.closed = true
    while (this.sendNext());
    for (const carrier of this.carriers) carrier.close()
    this.owner.closed()
    this.listener?.closed()
  }

  private choose(): void {
    if (this.closed) return
    const all = [...this.carriers]
    const usable = all.filter((carrier) => this.confirmed.has(carrier))
    const best = usable.findLast(({ transport }) => transport === 'tcp') ?? usable.at(-1) ?? all[0]
    if (!best) return this.close()
    if (best === this.current) return
    this.current = best
    // The last acknowledgement and offer may have been lost with the previous carrier.
    best.send(ackMessage(this.received))
    if (this.ownOffer) best.send(this.ownOffer)
    this.queue.rewind()
    this.flush()
    this.owner.changed()
  }

  private confirm(carrier: Carrier): void {
    this.confirmed.add(carrier)
    this.choose()
    if (!this.owner.closesSpares) return
    const alike = [...this.carriers].filter(
      (other) => other.transport === carrier.transport && this.confirmed.has(other),
    )
    for (const spare of alike.slice(0, -1)) spare.close()
  }

  private flush(): void {
    while (!this.current.congested && this.queue.sentBytes < WINDOW_BYTES && this.sendNext());
  }

  private sendNext(): boolean {
    const next = this.queue.take()
    if (next) this.current.send(frameHead(next.sequence), next.frame)
    return next !== undefined
  }

  private receive(carrier: Carrier, bytes: Buffer): void {
    try {
      const message = readMessage(bytes)
      if (!this.confirmed.has(carrier)) this.confirm(carrier)
      if (message.type === 'frame') {
        this.deliver(message.sequence, message.frame)
      } else if (message.type === 'ack') {
        this.queue.arrived(message.count)
        this.flush()
      } else {
        this.offer = message.offer
        this.owner.changed()
      }
    } catch (error) {
      this.drop(error)
    }
  }

  private deliver(sequence: number, frame: Buffer): void {
    if (this.closed || sequence < this.received) return
    if (sequence > this.received) throw new ProtocolError('a frame is missing')
    this.received++
    this.bytesSinceAck += weightOf(frame)
    if (this.bytesSinceAck >= ACK_BYTES) {
      this.bytesSinceAck = 0
      this.current.send(ackMessage(this.received))
    }
    this.listener?.frame(frame)
  }

  private drop(error: unknown): void {
    this.log.warn(`Dropping the link to ${this.remote}: a frame could not be handled`, error)
    this.close()
  }
}

interface NumberedFrame {
  readonly sequence: number
  readonly frame: Buffer
}

/** A small frame counts as 1 KiB, so that thousands of them cannot pile up unacknowledged. */
function weightOf(frame: Buffer): number {
  return Math.max(frame.length, 1024)
}

/** Outgoing frames. Each is kept until it is acknowledged, since its carrier may break before it arrives. */
class FrameQueue {
  waitingBytes = 0
  sentBytes = 0

  private waiting: NumberedFrame[] = []
  private sent: NumberedFrame[] = []
  private count = 0

  add(frame: Buffer): void {
    this.waiting.push({ sequence: this.count++, frame })
    this.waitingBytes += frame.length
  }

  take(): NumberedFrame | undefined {
    const next = this.waiting.shift()
    if (!next) return undefined
    this.waitingBytes -= next.frame.length
    this.sent.push(next)
    this.sentBytes += weightOf(next.frame)
    return next
  }

  /** Forgets the first `count` frames. After a rewind, some of them may be waiting again. */
  arrived(count: number): void {
    while (this.waiting[0] && this.waiting[0].sequence < count) this.take()
    while (this.sent[0] && this.sent[0].sequence < count) {
      this.sentBytes -= weightOf(this.sent[0].frame)
      dispose(this.sent.shift()?.frame)
    }
  }

  /** Queues every unacknowledged frame to be sent again. */
  rewind(): void {
    for (const { frame } of this.sent) this.waitingBytes += frame.length
    this.waiting = [...this.sent, ...this.waiting]
    this.sent = []
    this.sentBytes = 0
  }
}
