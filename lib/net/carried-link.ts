import type { Log } from '../base/environment.js'
import { ProtocolError } from '../base/errors.js'
import type { DeviceId } from '../model/ids.js'
import type { Carrier, Transport } from './carrier.js'
import { FrameQueue, ACK_BYTES, weightOf } from './frame-queue.js'
import { frameHead, offerMessage, readMessage, ackMessage, type Offer } from './link-messages.js'
import { MAX_FRAME_BYTES, type Link } from './network.js'

type Listener = Parameters<Link['listen']>[0]

export interface LinkOwner {
  /** Only one end closes spare carriers, or each might close the one that the other keeps. */
  readonly closesSpares: boolean
  /** The link has another transport, or an offer has come. */
  changed(): void
  closed(): void
}

const MAX_CARRIERS = 8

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
    while (!this.current.congested && !this.queue.windowIsFull && this.sendNext());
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
