import { closeSync } from 'node:fs'
import { dispose } from '../../../base/disposal.js'
import { UserError } from '../../../base/errors.js'
import type { Binding, Watch } from '../host/native.js'
import { BLOCK_BYTES, Errno, MAX_WRITE_BYTES, Request } from './protocol.js'

/**
 * After a reply, the channel polls this long for the next request. A program that works through many files sends
 * it sooner than a sleeping thread would wake.
 */
const SPIN_MICROSECONDS = 60
const MAX_SPINS_SKIPPED = 64
/** While requests keep coming, timers and sockets get a turn this often. */
const SLICE_MS = 2

/** The descriptor of one mount: requests in, replies and notifications out. */
export class Channel {
  private readonly buffer = Buffer.allocUnsafeSlow(MAX_WRITE_BYTES + BLOCK_BYTES)
  private readonly fd: number
  private listening?: { receive: (request: Request) => boolean; disconnected: () => void; watch: Watch }
  private closed = false
  private spinsToSkip = 0
  private backoff = 0

  constructor(
    private readonly binding: Binding,
    mountpoint: string,
    options: string[],
  ) {
    this.fd = binding.channel_mount(Buffer.from(`${mountpoint}\0`), Buffer.from(`${options.join(',')}\0`))
    if (this.fd < 0) {
      throw new UserError(
        `The system refused to mount ${mountpoint}. Choose a folder that you own; ` +
          'a container needs --cap-add SYS_ADMIN.',
      )
    }
  }

  /** `receive` returns false if the answer needs a turn of the event loop. */
  listen(receive: (request: Request) => boolean, disconnected: () => void): void {
    const watch = this.binding.channel_watch(this.fd, () => void this.serveSlice())
    this.listening = { receive, disconnected, watch }
  }

  /** Returns false if the kernel found the reply malformed. It frees `body` if that is disposable. */
  reply(id: number, errno: number, body: Buffer): boolean {
    const accepted = this.closed || this.binding.channel_reply(this.fd, id, errno, body) !== -Errno.EINVAL
    dispose(body)
    return accepted
  }

  async notify(messages: Buffer): Promise<void> {
    if (this.closed) return
    if ((await this.binding.channel_notify(this.fd, messages)) < 0) throw new Error('Malformed notification')
  }

  /** Serves waiting requests for one slice. Returns false once none is left. */
  serveSlice(): boolean {
    const deadline = performance.now() + SLICE_MS
    let answered = false
    while (this.listening !== undefined) {
      const { receive, disconnected } = this.listening
      const length = this.next(answered)
      if (length === 0) break
      if (length < 0) {
        this.stopListening()
        disconnected()
        break
      }
      answered = receive(new Request(this.buffer))
      if (performance.now() >= deadline) return true
    }
    return false
  }

  /** Call only when no notification is under way, or it could write to a descriptor that has been reused. */
  close(): void {
    this.stopListening()
    if (!this.closed) closeSync(this.fd)
    this.closed = true
  }

  /** Reads the next request. It polls less often after each miss, since the caller may be slow or need this core. */
  private next(expected: boolean): number {
    const spin = expected && this.spinsToSkip-- <= 0
    const length = this.binding.channel_receive(this.fd, this.buffer, spin ? SPIN_MICROSECONDS : 0)
    if (spin) {
      this.backoff = length > 0 ? 0 : Math.min(this.backoff * 2 + 1, MAX_SPINS_SKIPPED)
      this.spinsToSkip = this.backoff >> 1
    }
    return length
  }

  private stopListening(): void {
    if (this.listening !== undefined) this.binding.channel_unwatch(this.listening.watch)
    this.listening = undefined
  }
}
