import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { decode, encode } from '../../base/codec.js'
import type { Deflate } from '../../base/environment.js'
import { messageOf, ProtocolError } from '../../base/errors.js'
import { totalLength } from '../../base/lengths.js'
import { MAX_CHUNK_BYTES } from '../../model/content.js'
import { chunksCodec, MAX_REPLY_BYTES, type Chunks, type Requests } from '../messages.js'

type Reply = Requests['want'][1]

const SAMPLE = 256
/** A sample of random data has about 162 different byte values, and a sample of text has under 80. */
const MOST_VALUES = 128
const LEAST_BYTES = 512
/** A reply below this size is compressed on this thread, which is quicker than handing it to another. */
const BULK_BYTES = 64 * 1024
const WORTHWHILE = 0.9
const OUTPUT_STEP_BYTES = 256 * 1024

function looksCompressible(chunk: Buffer): boolean {
  const seen = new Uint8Array(256)
  const samples = Math.min(SAMPLE, chunk.length)
  let values = 0
  for (let index = 0; index < samples; index++) {
    const byte = chunk[Math.floor((index * chunk.length) / samples)] as number
    values += 1 - (seen[byte] as number)
    seen[byte] = 1
  }
  return values < (MOST_VALUES * samples) / SAMPLE + 16 * Number(samples < SAMPLE)
}

/** A reply is compressed as a whole, which suits many small files, and only if a sample promises a gain. */
export function packChunks(chunks: Chunks, deflate?: Deflate): Reply | Promise<Reply> {
  const present = chunks.filter((chunk) => chunk !== undefined)
  const bytes = totalLength(present)
  if (bytes < LEAST_BYTES || totalLength(present.filter(looksCompressible)) < bytes / 2) return { chunks }
  const [plain, options] = [encode(chunksCodec, chunks), { level: 1, chunkSize: OUTPUT_STEP_BYTES }]
  const choose = (deflated: Buffer): Reply =>
    deflated.length < bytes * WORTHWHILE ? { chunks: [], deflated } : { chunks }
  return deflate && bytes >= BULK_BYTES
    ? deflate(plain, options).then(choose)
    : choose(deflateRawSync(plain, options))
}

export function unpackChunks({ chunks, deflated }: Reply): Chunks {
  if (!deflated) return chunks
  const options = { maxOutputLength: MAX_REPLY_BYTES + 2 * MAX_CHUNK_BYTES, chunkSize: OUTPUT_STEP_BYTES }
  try {
    return decode(chunksCodec, inflateRawSync(deflated, options))
  } catch (error) {
    throw new ProtocolError(`compressed chunks are malformed: ${messageOf(error)}`)
  }
}
