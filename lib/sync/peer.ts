import { InvariantError } from '../base/assert.js'
import { decode, encode, encodedLength } from '../base/codec.js'
import { disposable, dispose, retain } from '../base/disposal.js'
import type { Cancel, Environment } from '../base/environment.js'
import { isShortage, messageOf, ProtocolError } from '../base/errors.js'
import type { Certificate } from '../members/certificates.js'
import type { DeviceId } from '../model/ids.js'
import type { Link } from '../net/network.js'
import {
  frameCodec,
  messageCodec,
  MESSAGES_PER_FRAME,
  PROTOCOL_VERSION,
  type Answer,
  type Message,
  type Notice,
  type Query,
  type Requests,
} from './messages.js'

export const NO_TRAFFIC = {
  bytesSent: 0,
  bytesReceived: 0,
  contentBytesReceived: 0,
  contentRequests: 0,
  nacks: 0,
}
export type Traffic = typeof NO_TRAFFIC

interface PeerListener {
  notice(notice: Notice): void
  query(query: Query): Promise<Answer>
  otherVersion(version: number): void
  closed(): void
}

/** The peer went away or could not answer. Asking again later may work. */
export class PeerUnavailable extends Error {}

/** The asker gave up waiting, to ask someone else. */
export class PeerTooSlow extends PeerUnavailable {}

interface Pending {
  readonly query: Query
  readonly sent: number
  resolve(answer: Requests[keyof Requests][1]): void
  reject(error: Error): void
}

/** How long a link stays unused before it is closed, when this device lacks descriptors or memory to serve it. */
const SHORTAGE_PAUSE_MS = 1000
const FRAME_BYTES = 256 * 1024
/** A peer that owes a reply is dropped if it sends nothing for `SILENCE_MS`, or if any reply takes `REPLY_MS`. */
const SILENCE_MS = 20_000
const REPLY_MS = 180_000
/** A large frame may take long, so this many arriving bytes also end a silence. A link's keep-alives are far fewer. */
const PROGRESS_BYTES = 8 * 1024
const MAX_BACKLOG_BYTES = 64 * 1024 * 1024
/**
 * How many of a peer's requests of one type are served at once. A short request can ask for megabytes, and each answer
 * is held in memory until it is sent.
 */
const AT_ONCE = 16
const MAX_REQUESTS = 1024
const MAX_REQUEST_BYTES = 32 * 1024 * 1024

/** Messages, requests and replies over one link. Anything malformed ends the link. */
export class Peer {
  readonly device: DeviceId
  /** Set once the peer has shown whose device it is. */
  certificate: Certificate | undefined
  /** If it speaks another version of the protocol, a sentence that says which device to update. */
  mismatch: string | undefined
  /** It has said that this device is out of some store, so it may have good reason to show no certificate. */
  hasExcluded = false
  open = true

  private readonly pending = new Map<number, Pending>()
  private readonly requests = new RequestQueue((request) => this.serve(request))
  private outgoing: Message[] = []
  private outgoingBytes = 0
  private nextId = 0
  private heard = 0
  private bytesWhenHeard = 0
  private watchdog: Cancel | undefined

  constructor(
    readonly link: Link,
    private readonly env: Environment,
    private readonly traffic: Traffic,
    private readonly listener: PeerListener,
  ) {
    this.device = link.remote
  }

  listen(): void {
    this.link.listen({ frame: (frame) => this.receive(frame), closed: () => this.end() })
  }

  notify(notice: Notice): void {
    this.send({ type: 'notice', notice })
  }

  /** Rejects with PeerUnavailable. */
  request<Type extends keyof Requests>(type: Type, fields: Requests[Type][0]): Promise<Requests[Type][1]> {
    if (!this.open) return Promise.reject(new PeerUnavailable('the device is not connected'))
    const id = this.nextId++
    const now = this.env.clock.elapsed()
    if (this.pending.size === 0) this.hear()
    this.watchdog ??= this.env.clock.after(SILENCE_MS, () => this.checkReplies())
    const query = { type, ...fields } as Query
    this.send({ type: 'request', id, query })
    if (!this.open) return Promise.reject(new PeerUnavailable('the connection ended'))
    return new Promise((resolve, reject) => this.pending.set(id, { query, sent: now, resolve, reject }))
  }

  /** Rejects the chosen requests that have waited this long. The peer still owes their replies. */
  abandon(afterMs: number, chosen: (query: Query) => boolean): void {
    const now = this.env.clock.elapsed()
    for (const pending of this.pending.values()) {
      if (now - pending.sent >= afterMs && chosen(pending.query))
        pending.reject(new PeerTooSlow('the device is slow to answer'))
    }
  }

  /** Ends the link because of something that the peer did. */
  drop(cause: unknown): void {
    if (this.open) this.env.log.warn(`dropped device ${this.device.slice(0, 8)}: ${messageOf(cause)}`)
    this.close()
  }

  close(): void {
    if (!this.open) return
    this.flush()
    this.end()
    this.link.close()
  }

  private send(message: Message): void {
    if (!this.open) return
    const bytes = encodedLength(messageCodec, message)
    if (this.outgoingBytes + bytes > FRAME_BYTES || this.outgoing.length === MESSAGES_PER_FRAME) this.flush()
    if (this.outgoing.length === 0) void Promise.resolve().then(() => this.flush())
    this.outgoing.push(message)
    this.outgoingBytes += bytes
    if (this.link.backlogBytes > MAX_BACKLOG_BYTES) this.drop('it does not read what it asks for')
  }

  private flush(): void {
    if (this.outgoing.length === 0 || !this.open) return
    const frame = encode(frameCodec, { version: PROTOCOL_VERSION, messages: this.outgoing })
    for (const message of this.outgoing)
      if (message.type === 'reply' && message.answer?.type === 'want') message.answer.chunks.forEach(dispose)
    this.outgoing = []
    this.outgoingBytes = 0
    this.traffic.bytesSent += frame.length
    this.link.send(disposable(frame))
  }

  private receive(frame: Buffer): void {
    this.traffic.bytesReceived += frame.length
    this.hear()
    try {
      const version = frame[0] ?? PROTOCOL_VERSION
      if (version !== PROTOCOL_VERSION) return this.listener.otherVersion(version)
      const { messages } = decode(frameCodec, frame)
      // The messages share the frame's memory, so the handler of one must not be able to free it.
      if (messages.length > 1) retain(frame)
      for (const message of messages) if (this.open) this.handle(message)
    } catch (error) {
      this.fail(error)
    }
  }

  private handle(message: Message): void {
    if (message.type === 'notice') this.listener.notice(message.notice)
    else if (message.type === 'request') this.requests.add(message)
    else {
      const pending = this.pending.get(message.id)
      if (!pending) return
      if (message.answer && message.answer.type !== pending.query.type)
        throw new ProtocolError('a reply of the wrong kind')
      this.pending.delete(message.id)
      if (message.answer) pending.resolve(message.answer)
      else pending.reject(new PeerUnavailable('the device could not answer'))
      if (this.pending.size === 0) this.stopWatching()
    }
  }

  private async serve({ id, query }: Request): Promise<void> {
    try {
      this.send({ type: 'reply', id, answer: await this.listener.query(query) })
    } catch (error) {
      if (error instanceof ProtocolError) this.drop(error)
      else if (!(error instanceof PeerUnavailable))
        this.env.log.warn(`cannot answer a ${query.type} request`, error)
      this.send({ type: 'reply', id })
    }
  }

  /** Ends the link even if the fault is this device's own, since a new link starts from a known state. */
  private fail(error: unknown): void {
    if (!(error instanceof ProtocolError)) this.env.log.warn('cannot handle a message', error)
    const wouldRecur = isShortage(error) || error instanceof InvariantError
    if (!wouldRecur || !this.open) return this.drop(error)
    // Both sides dial again as soon as a link closes, and the next link would fail in the same way. So this one is left
    // open and unused for a while.
    this.end()
    this.env.clock.after(SHORTAGE_PAUSE_MS, () => this.link.close())
  }

  private hear(): void {
    this.heard = this.env.clock.elapsed()
    this.bytesWhenHeard = this.link.bytesArrived
  }

  private checkReplies(): void {
    if (this.link.bytesArrived - this.bytesWhenHeard >= PROGRESS_BYTES) this.hear()
    const now = this.env.clock.elapsed()
    const [oldest] = this.pending.values()
    this.watchdog = undefined
    if (!oldest) return
    const leftMs = this.heard + SILENCE_MS - now
    if (leftMs <= 0 || now - oldest.sent >= REPLY_MS) this.drop('it stopped answering')
    else this.watchdog = this.env.clock.after(Math.ceil(leftMs), () => this.checkReplies())
  }

  private stopWatching(): void {
    this.watchdog?.()
    this.watchdog = undefined
  }

  private end(): void {
    if (!this.open) return
    this.open = false
    this.stopWatching()
    for (const pending of this.pending.values()) pending.reject(new PeerUnavailable('the connection ended'))
    this.pending.clear()
    this.requests.clear()
    this.listener.closed()
  }
}

type Request = Extract<Message, { type: 'request' }>

interface Line {
  running: number
  readonly waiting: { readonly request: Request; readonly bytes: number }[]
}

/** One peer's unanswered requests. Each type of request waits in a line of its own, so that none waits behind content. */
class RequestQueue {
  private readonly lines = new Map<Query['type'], Line>()
  private count = 0
  private bytes = 0

  /** `serve` must not reject. */
  constructor(private readonly serve: (request: Request) => Promise<void>) {}

  add(request: Request): void {
    const bytes = encodedLength(messageCodec, request)
    this.bytes += bytes
    if (++this.count > MAX_REQUESTS || this.bytes > MAX_REQUEST_BYTES)
      throw new ProtocolError('too many requests at once')
    const line = this.lines.get(request.query.type) ?? { running: 0, waiting: [] }
    this.lines.set(request.query.type, line)
    line.waiting.push({ request, bytes })
    if (line.running < AT_ONCE) void this.work(line)
  }

  clear(): void {
    for (const { waiting } of this.lines.values()) waiting.length = 0
  }

  private async work(line: Line): Promise<void> {
    line.running++
    for (let next = line.waiting.shift(); next; next = line.waiting.shift()) {
      await this.serve(next.request)
      this.count--
      this.bytes -= next.bytes
    }
    line.running--
  }
}
