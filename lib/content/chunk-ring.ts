import type { Hash } from '../model/ids.js'

export const RING_BYTES = 4 * 1024 * 1024

/** The chunks that were read last, laid round one buffer, so that neither makes garbage. */
export class ChunkRing {
  private ring: Buffer | undefined
  /** Oldest first. */
  private readonly chunks = new Map<Hash, Buffer>()
  private position = 0

  /** The bytes are valid until the next `reserve`. */
  get(hash: Hash): Buffer | undefined {
    return this.chunks.get(hash)
  }

  reserve(size: number): Buffer {
    this.ring ??= Buffer.allocUnsafeSlow(RING_BYTES)
    if (this.position + size > RING_BYTES) {
      this.evictUpTo(RING_BYTES)
      this.position = 0
    }
    this.evictUpTo(this.position + size)
    return this.ring.subarray(this.position, (this.position += size))
  }

  /** `bytes` are verified, and lie in the room last reserved, after any that were kept before. */
  keep(hash: Hash, bytes: Buffer): void {
    this.chunks.delete(hash)
    this.chunks.set(hash, bytes)
  }

  private evictUpTo(end: number): void {
    for (const [hash, { byteOffset }] of this.chunks) {
      if (byteOffset < this.position || byteOffset >= end) return
      this.chunks.delete(hash)
    }
  }
}
