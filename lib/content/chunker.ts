import { createHash } from 'node:crypto'
import { MAX_CHUNK_BYTES } from '../model/content.js'
import { sha256 } from '../model/ids.js'

// Everything here is part of the format: change a number, and equal bytes no longer give an equal Content.
/** No cut is sought before this length, so two thirds of a file are never scanned. */
const MIN_CHUNK_BYTES = 64 * 1024
/** From there on, a cut comes after 32 KiB on average. */
const MASK = ~0 << (32 - 15)
const GEAR = Int32Array.from({ length: 256 }, (_, byte) =>
  createHash('sha256').update(`bbfs gear ${byte}`).digest().readInt32LE(),
)

/** Zeros never cut early, so a long run of them is this chunk again and again. */
export const ZEROS = Buffer.alloc(MAX_CHUNK_BYTES)
export const ZEROS_HASH = sha256(ZEROS)

/** Finds content-defined cuts in a stream. A cut depends only on the bytes since the one before. */
export class Chunker {
  private length = 0
  private rolling = 0

  /** How many bytes of `data` complete the current chunk, or undefined if it takes them all and goes on. */
  feed(data: Buffer): number | undefined {
    const indexAt = (length: number): number => Math.min(data.length, Math.max(0, length - this.length))
    const room = MAX_CHUNK_BYTES - this.length
    const cut =
      this.scan(data, indexAt(MIN_CHUNK_BYTES), indexAt(MAX_CHUNK_BYTES)) ??
      (room <= data.length ? room : undefined)
    if (cut === undefined) this.length += data.length
    else this.length = this.rolling = 0
    return cut
  }

  private scan(data: Buffer, from: number, to: number): number | undefined {
    if (from >= to) return undefined
    const [gear, mask] = [GEAR, MASK]
    let rolling = this.rolling | 0
    let at = from | 0
    // One load for four bytes makes this twice as fast.
    const words = new DataView(data.buffer, data.byteOffset, data.length)
    for (; at + 4 <= to; at += 4) {
      const word = words.getInt32(at, true)
      rolling = ((rolling << 1) + (gear[word & 255] as number)) | 0
      if ((rolling & mask) === 0) return at + 1
      rolling = ((rolling << 1) + (gear[(word >>> 8) & 255] as number)) | 0
      if ((rolling & mask) === 0) return at + 2
      rolling = ((rolling << 1) + (gear[(word >>> 16) & 255] as number)) | 0
      if ((rolling & mask) === 0) return at + 3
      rolling = ((rolling << 1) + (gear[word >>> 24] as number)) | 0
      if ((rolling & mask) === 0) return at + 4
    }
    for (; at < to; at++) {
      rolling = ((rolling << 1) + (gear[data[at] as number] as number)) | 0
      if ((rolling & mask) === 0) return at + 1
    }
    this.rolling = rolling
    return undefined
  }
}
