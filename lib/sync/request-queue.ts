import { encodedLength } from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import { messageCodec, type Message, type Query } from './messages.js'

export type Request = Extract<Message, { type: 'request' }>

interface Line {
  running: number
  readonly waiting: { readonly request: Request; readonly bytes: number }[]
}

/** An answer is held in memory until it is sent, and a short request can ask for megabytes. */
const AT_ONCE = 16
const MAX_REQUESTS = 1024
const MAX_REQUEST_BYTES = 32 * 1024 * 1024

/** One peer's unanswered requests. Each type of request waits in a line of its own, so that none waits behind content. */
export class RequestQueue {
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
