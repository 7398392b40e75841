import { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import { disposable, dispose } from '../model/disposal.js'
import { MAX_MESSAGE_BYTES } from './link-messages.js'

const PREFIX_BYTES = 3
const SEAL_BYTES = 17
/** In either direction, at least this many short messages set a stream up. */
const OPENING_MESSAGES = 3
const MAX_OPENING_BYTES = 256
/** After this much, the rest of the daemon gets a turn. */
const TURN_BYTES = 512 * 1024
const NOTHING = Buffer.alloc(0)

/**
 * A TCP socket as secret-stream sees it. Each `data` event is one whole message with its length prefix, in a
 * disposable buffer that is decrypted in place. On its own, secret-stream would buffer whatever length it is
 * promised, up to 16 MiB, even before the handshake.
 */
export class MessageSocket extends EventEmitter {
  private readonly prefix = Buffer.alloc(PREFIX_BYTES)
  /** Undefined while its prefix is being read. */
  private message: Buffer | undefined
  private filled = 0
  private messages = 0
  private turnBytes = 0
  private resting = false
  private paused = true

  constructor(private readonly socket: Socket) {
    super()
    socket.pause().on('data', (data: Buffer) => this.take(data))
    for (const event of ['end', 'drain', 'error', 'close'])
      socket.on(event, (detail: unknown) => this.emit(event, detail))
    // As with any stream, the flow starts when someone listens.
    this.on('newListener', (event) => event === 'data' && this.resume())
  }

  /** The message is given up. */
  write(message: Buffer): boolean {
    return this.socket.write(disposable(message), (error) => error ?? dispose(message))
  }

  pause(): void {
    this.paused = true
    this.socket.pause()
  }

  resume(): void {
    this.paused = false
    if (!this.resting) this.socket.resume()
  }

  end(): void {
    this.socket.end()
  }

  destroy(): void {
    this.socket.destroy()
  }

  private take(data: Buffer): void {
    // An empty event tells the stream, in the middle of a long message on a slow line, that the other end is there.
    if (this.message) this.emit('data', NOTHING)
    for (let at = 0; at < data.length && !this.socket.destroyed;) {
      const target = this.message ?? this.prefix
      const copied = data.copy(target, this.filled, at)
      at += copied
      this.filled += copied
      if (!this.message && this.filled === PREFIX_BYTES) this.begin()
      if (this.filled === this.message?.length) this.finish(this.message)
    }
    dispose(disposable(data))
  }

  private begin(): void {
    const length = this.prefix.readUIntLE(0, PREFIX_BYTES)
    const limit = this.messages++ < OPENING_MESSAGES ? MAX_OPENING_BYTES : MAX_MESSAGE_BYTES + SEAL_BYTES
    if (length > limit) return this.destroy()
    this.message = disposable(Buffer.allocUnsafe(PREFIX_BYTES + length))
    this.prefix.copy(this.message)
  }

  private finish(message: Buffer): void {
    this.message = undefined
    this.filled = 0
    this.turnBytes += message.length
    this.emit('data', message)
    if (this.turnBytes < TURN_BYTES || this.resting) return
    this.resting = true
    this.socket.pause()
    setImmediate(() => {
      this.resting = false
      this.turnBytes = 0
      if (!this.paused) this.socket.resume()
    })
  }
}
