import { createCipheriv, createDecipheriv } from 'node:crypto'
import { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import type Noise from 'noise-handshake'
import { must } from '../base/assert.js'
import { disposable, dispose, disposeAll } from '../base/disposal.js'
import { ProtocolError } from '../base/errors.js'
import { MAX_MESSAGE_BYTES } from './link-messages.js'

interface Framing {
  /** Each item follows its length, big-endian. */
  readonly prefixBytes: number
  readonly maxBytes: number
  /** Whether an item is needed only during the call that hands it over. It is then copied only if it comes in parts. */
  readonly lent: boolean
}

const ALGORITHM = 'chacha20-poly1305'
const MAC_BYTES = 16
const OPTIONS = { authTagLength: MAC_BYTES }
/** A record is one Noise message, which may be no longer than this. */
const RECORDS = { prefixBytes: 2, maxBytes: 65_535, lent: true }
const MESSAGES = { prefixBytes: 3, maxBytes: MAX_MESSAGE_BYTES, lent: false }
const MAX_PLAIN_BYTES = RECORDS.maxBytes - MAC_BYTES
/** After this much, the rest of the daemon gets a turn. */
const TURN_BYTES = 1024 * 1024
const NOTHING = Buffer.alloc(0)

function prefixOf(length: number, { prefixBytes }: Framing): Buffer {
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
    { tx, rx, rs }: Pick<Noise, 'tx' | 'rx' | 'rs'>,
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

/**
 * One direction of a Noise session: the ChaChaPoly CipherState of the Noise specification, sections 5.1 and 12.3.
 * noise-handshake has the same in libsodium, which takes three times as long as Node's OpenSSL.
 */
class NoiseCipher {
  private readonly nonce = Buffer.alloc(12)
  private count = 0

  constructor(private readonly key: Buffer) {}

  encrypt(plain: Buffer): [ciphertext: Buffer, mac: Buffer] {
    const cipher = createCipheriv(ALGORITHM, this.key, this.nextNonce(), OPTIONS)
    const ciphertext = cipher.update(plain)
    cipher.final()
    return [ciphertext, cipher.getAuthTag()]
  }

  /** Takes a ciphertext followed by its MAC. Throws unless it is the next that the other end encrypted. */
  decrypt(sealed: Buffer): Buffer {
    const decipher = createDecipheriv(ALGORITHM, this.key, this.nextNonce(), OPTIONS)
    decipher.setAuthTag(sealed.subarray(-MAC_BYTES))
    const plain = decipher.update(sealed.subarray(0, -MAC_BYTES))
    decipher.final()
    return plain
  }

  /** Throws, and so never repeats itself, after 2⁴⁸ uses. */
  private nextNonce(): Buffer {
    this.nonce.writeUIntLE(this.count++, 4, 6)
    return this.nonce
  }
}

/** Cuts a run of bytes into the items that it holds. */
class Splitter {
  private readonly prefix: Buffer
  private scratch: Buffer | undefined
  /** Undefined while its prefix is being read. */
  private item: Buffer | undefined
  private filled = 0

  constructor(
    private readonly framing: Framing,
    private readonly onItem: (item: Buffer) => void,
  ) {
    this.prefix = Buffer.alloc(framing.prefixBytes)
  }

  /** Keeps no hold on `data`. Throws if an item is too long, before making room for it. */
  feed(data: Buffer): void {
    const { prefix, framing } = this
    for (let at = 0; at < data.length;) {
      const target = this.item ?? prefix
      const copied = data.copy(target, this.filled, at)
      at += copied
      if ((this.filled += copied) < target.length) return
      this.filled = 0
      if (this.item) {
        this.item = undefined
        this.onItem(target)
        continue
      }
      const length = prefix.readUIntBE(0, prefix.length)
      if (length > framing.maxBytes) throw new ProtocolError(`a message of ${length} bytes is too long`)
      if (length === 0 || (framing.lent && at + length <= data.length))
        this.onItem(data.subarray(at, (at += length)))
      else this.item = this.roomFor(length)
    }
  }

  private roomFor(length: number): Buffer {
    if (!this.framing.lent) return disposable(Buffer.allocUnsafe(length))
    return (this.scratch ??= Buffer.allocUnsafeSlow(this.framing.maxBytes)).subarray(0, length)
  }
}
