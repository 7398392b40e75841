import { disposable } from '../base/disposal.js'
import { ProtocolError } from '../base/errors.js'

export interface Framing {
  /** Each item follows its length, big-endian. */
  readonly prefixBytes: number
  readonly maxBytes: number
  /** Whether an item is needed only during the call that hands it over. It is then copied only if it comes in parts. */
  readonly lent: boolean
}

/** Cuts a run of bytes into the items that it holds. */
export class Splitter {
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
