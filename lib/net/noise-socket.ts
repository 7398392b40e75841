import { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import { must } from '../base/assert.js'
import { disposable, dispose, disposeAll } from '../base/disposal.js'
import { MAX_MESSAGE_BYTES } from './link-messages.js'
import { MAC_BYTES, NoiseCipher } from './noise-cipher.js'
import { Splitter } from './splitter.js'

/** What a finished Noise handshake gives. */
export interface Session {
  readonly tx: Buffer
  readonly rx: Buffer
  /** The other end's proven key. */
  readonly rs: Buffer
}

/** A record is one Noise message, which may be no longer than this. */
const RECORDS = { prefixBytes: 2, maxBytes: 65_535, lent: true }
const MESSAGES = { prefixBytes: 3, maxBytes: MAX_MESSAGE_BYTES, lent: false }
const MAX_PLAIN_BYTES = RECORDS.maxBytes - MAC_BYTES
/** After this much, the rest of the daemon gets a turn. */
const TURN_BYTES = 1024 * 1024
const NOTHING = Buffer.alloc(0)

function prefixOf(length: number, { prefixBytes }: { prefixBytes: number }): Buffer {
  const prefix = Buffer.allocUnsafe(prefixBytes)
  prefix.writeUIntBE(length, 0, prefixBytes)
  return prefix
}

/**
 * Messages over TCP, after a Noise handshake. Each message follows its length, and that run of bytes travels in
 * records. An empty record is a keep-alive. Its events are a socket's, with one whole message in each `data`.
 */
export class NoiseSocket extends EventEmitter {
  readonly remotePublicKey: Buffer
  private readonly sending: NoiseCipher
  private readonly records: Splitter
  private turnBytes = 0
  private keepAlive: NodeJS.Timeout | undefined
  private silence: NodeJS.Timeout | undefined

  constructor(
    readonly rawStream: Socket,
    { tx, rx, rs }: Session,
  ) {
    super()
    this.remotePublicKey = rs
    this.sending = new NoiseCipher(tx)
    const receiving = new NoiseCipher(rx)
    const messages = new Splitter(MESSAGES, (message) => rawStream.destroyed || this.emit('data', message))
    this.records = new Splitter(RECORDS, (record) => {
      const plain = receiving.decrypt(record)
      messages.feed(plain)
      dispose(disposable(plain))
    })
    rawStream.pause().on('data', (data: Buffer) => this.take(data))
    for (const event of ['end', 'drain', 'close']) rawStream.on(event, () => this.emit(event))
    rawStream.on('close', () => {
      clearTimeout(this.keepAlive)
      clearTimeout(this.silence)
    })
    // As with any stream, the flow starts when someone listens.
    this.on('newListener', (event) => event === 'data' && rawStream.resume())
  }

  /** Sends one message, and keeps no hold on its parts. Gives false if the caller should wait for `drain`. */
  write(head: Buffer, body: Buffer = NOTHING): boolean {
    const prefix = prefixOf(head.length + body.length, MESSAGES)
    const first = body.subarray(0, MAX_PLAIN_BYTES - prefix.length - head.length)
    const plain = [disposable(Buffer.concat([prefix, head, first]))]
    for (let at = first.length; at < body.length; at += MAX_PLAIN_BYTES)
      plain.push(body.subarray(at, at + MAX_PLAIN_BYTES))
    const ready = this.send(plain)
    dispose(plain[0])
    return ready
  }

  setKeepAlive(ms: number): void {
    this.keepAlive = setTimeout(() => this.send([NOTHING]), ms).unref()
  }

  /** Any bytes count as a sign of life, so a long message may take its time on a slow line. */
  setTimeout(ms: number): void {
    this.silence = setTimeout(() => this.destroy(), ms).unref()
  }

  end(): void {
    this.rawStream.end()
  }

  destroy(): void {
    this.rawStream.destroy()
  }

  private send(records: readonly Buffer[]): boolean {
    const socket = this.rawStream
    if (!socket.writable) return false
    const parts = records.flatMap((plain) => {
      const [ciphertext, mac] = this.sending.encrypt(plain)
      return [prefixOf(plain.length + MAC_BYTES, RECORDS), disposable(ciphertext), mac]
    })
    const last = must(parts.pop(), 'a message has at least one record')
    socket.cork()
    for (const part of parts) socket.write(part)
    const ready = socket.write(last, (error) => error ?? disposeAll(parts))
    socket.uncork()
    this.keepAlive?.refresh()
    return ready
  }

  private take(data: Buffer): void {
    const socket = this.rawStream
    this.silence?.refresh()
    this.turnBytes += data.length
    try {
      this.records.feed(data)
    } catch {
      return this.destroy()
    }
    dispose(disposable(data))
    if (this.turnBytes < TURN_BYTES) return
    this.turnBytes = 0
    socket.pause()
    setImmediate(() => socket.resume())
  }
}
