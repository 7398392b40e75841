import type { Hash } from '../model/ids.js'

const RING_BYTES = 4 * 1024 * 1024

/** The chunks that were read last, laid round one buffer, so that reading makes no garbage. */
export class ChunkRing {
  private ring: Buffer | undefined
  /** Oldest first. */
  private readonly chunks = new Map<Hash, Buffer>()
  private position = 0

  /** The bytes are valid until the next `load`. */
  get(hash: Hash): Buffer | undefined {
    return this.chunks.get(hash)
  }

  /** Keeps and returns the room that `fill` has filled, unless that gives false. */
  load(hash: Hash, size: number, fill: (room: Buffer) => boolean): Buffer | undefined {
    this.ring ??= Buffer.allocUnsafeSlow(RING_BYTES)
    this.chunks.delete(hash)
    if (this.position + size > RING_BYTES) {
      this.evictUpTo(RING_BYTES)
      this.position = 0
    }
    this.evictUpTo(this.position + size)
    const room = this.ring.subarray(this.position, this.position + size)
    if (!fill(room)) return undefined
    this.chunks.set(hash, room)
    this.position += size
    return room
  }

  private evictUpTo(end: number): void {
    for (const [hash, { byteOffset }] of this.chunks) {
      if (byteOffset < this.position || byteOffset >= end) return
      this.chunks.delete(hash)
    }
  }
}
