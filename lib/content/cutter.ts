import { createHash } from 'node:crypto'
import { checksumOf } from '../base/checksum.js'
import { MAX_CHUNK_BYTES } from '../model/content.js'
import { sha256, type Hash } from '../model/ids.js'
import { Chunker } from './chunker.js'
import type { Piece } from './pieces.js'

export interface Cut {
  readonly size: number
  readonly hash: Hash
  readonly checksum: number
}

/** Hashes bytes that lie in segments. */
export interface Cutter {
  /** Finds the chunks in bytes that begin at a cut. An unfinished last chunk is left out. */
  cut(pieces: readonly Piece[]): Promise<readonly Cut[]>
  /** Takes each piece as one chunk. */
  digest(pieces: readonly Piece[]): Promise<readonly Cut[]>
  close(): void
}

/** Fills its target, or throws. */
type Read = (piece: Piece, target: Buffer) => void

/** Small enough to stay in the processor's cache from the first pass over it to the last. */
const BLOCK_BYTES = MAX_CHUNK_BYTES
let block: Buffer | undefined

export function cutPieces(pieces: readonly Piece[], read: Read): Cut[] {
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

export function digestPieces(pieces: readonly Piece[], read: Read): Cut[] {
  return pieces.map((piece) => {
    const data = (block ??= Buffer.allocUnsafeSlow(BLOCK_BYTES)).subarray(0, piece[2])
    read(piece, data)
    return { size: data.length, hash: sha256(data), checksum: checksumOf(data) }
  })
}

/** Works on the calling thread. */
export function plainCutter(read: Read): Cutter {
  return {
    cut: (pieces) => Promise.resolve().then(() => cutPieces(pieces, read)),
    digest: (pieces) => Promise.resolve().then(() => digestPieces(pieces, read)),
    close: () => undefined,
  }
}
