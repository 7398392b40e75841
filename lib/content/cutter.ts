import { createHash } from 'node:crypto'
import type { Hash } from '../model/ids.js'
import { checksumOf } from './checksum.js'
import { Chunker } from './chunker.js'
import type { Piece } from './pieces.js'

export interface Cut {
  readonly size: number
  readonly hash: Hash
  readonly checksum: number
}

/** Finds the chunks in bytes that begin at a cut and lie in segments. An unfinished last chunk is left out. */
export interface Cutter {
  cut(pieces: readonly Piece[]): Promise<readonly Cut[]>
  close(): void
}

/** Small enough to stay in the processor's cache from the first pass over it to the last. */
const BLOCK_BYTES = 256 * 1024
let block: Buffer | undefined

/** `read` fills its target, or throws. */
export function cutPieces(pieces: readonly Piece[], read: (piece: Piece, target: Buffer) => void): Cut[] {
  block ??= Buffer.allocUnsafeSlow(BLOCK_BYTES)
  const chunker = new Chunker()
  const cuts: Cut[] = []
  let hash = createHash('sha256')
  let [size, checksum] = [0, 0]
  for (const [segment, position, length] of pieces) {
    for (let done = 0; done < length; done += BLOCK_BYTES) {
      let data = block.subarray(0, Math.min(BLOCK_BYTES, length - done))
      read([segment, position + done, data.length], data)
      while (data.length > 0) {
        const taken = chunker.feed(data)
        const part = data.subarray(0, taken)
        data = data.subarray(part.length)
        hash.update(part)
        checksum = checksumOf(part, checksum)
        size += part.length
        if (taken === undefined) continue
        cuts.push({ size, hash: hash.digest('hex') as Hash, checksum })
        hash = createHash('sha256')
        size = checksum = 0
      }
    }
  }
  return cuts
}

/** Works on the calling thread. */
export function plainCutter(read: (piece: Piece, target: Buffer) => void): Cutter {
  return { cut: (pieces) => Promise.resolve().then(() => cutPieces(pieces, read)), close: () => undefined }
}
