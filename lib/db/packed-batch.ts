/**
 * How a batch lies in the recovery copy. It is compressed as a whole, because a new file's ids and hash recur in one
 * table after another. One flipped bit would then spoil every record in it, so parity bytes follow, from which damage
 * in any one place is mended.
 */
import { brotliCompressSync, brotliDecompressSync, constants, crc32 } from 'node:zlib'
import { dispose } from '../base/disposal.js'
import { decodeChanges, encodeChanges, type Change } from './changes.js'
import { withHex, withoutHex } from './compression.js'
import type { Entry } from './journal-format.js'
import { CHECKSUM_BYTES, toRecord } from './records.js'

const QUALITY = 5
const [MIN_WINDOW_BITS, MAX_WINDOW_BITS] = [10, 21]
/** There is one parity byte for so many others. Damage is mended if it spans at most half as many bytes as the parity. */
const STRIPES = 24

/** Checksums do not compress, so those of the records are left out. The entry's own covers them all. */
export function packBatch(records: readonly Change[]): Buffer {
  const plain = encodeChanges(
    records.map(({ key, value }) => ({ key, value: value?.subarray(0, -CHECKSUM_BYTES) })),
  )
  const bytes = withoutHex(plain)
  dispose(plain)
  const windowBits = Math.min(MAX_WINDOW_BITS, Math.max(MIN_WINDOW_BITS, 32 - Math.clz32(bytes.length)))
  const compressed = brotliCompressSync(bytes, {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: QUALITY,
      [constants.BROTLI_PARAM_LGWIN]: windowBits,
      [constants.BROTLI_PARAM_SIZE_HINT]: bytes.length,
    },
  })
  const width = Math.ceil(compressed.length / STRIPES)
  const body = Buffer.concat([compressed], compressed.length + width)
  applyParity(body, parityOf(body, width), compressed.length)
  return body
}

/** All records and deletes, or those of one key. Gives none if the batch is damaged beyond mending. */
export function recordsInBatch({ body, sound, checksum }: Entry, onlyKey?: string): Change[] {
  const width = Math.ceil(body.length / (STRIPES + 1))
  const whole = sound ? body : mended(body, width, checksum)
  if (!whole) return []
  const records: Change[] = []
  for (const { key, value } of decodeChanges(withHex(brotliDecompressSync(whole.subarray(0, -width)))))
    if ((onlyKey ?? key) === key) records.push({ key, value: value && toRecord(key, value) })
  return records
}

/** The parity of a sound body is all zeros. Any other shows which bits are wrong, and the checksum shows where. */
function mended(body: Buffer, width: number, checksum: number): Buffer | undefined {
  const parity = parityOf(body, width)
  for (let from = 0; from < body.length; from += Math.ceil(width / 2)) {
    const attempt = Buffer.from(body)
    applyParity(attempt, parity, from)
    if (crc32(attempt) === checksum) return attempt
  }
  return undefined
}

/** The XOR of all stripes of `width` bytes. */
function parityOf(body: Buffer, width: number): Buffer {
  const parity = Buffer.alloc(width)
  for (let at = 0; at < body.length; at++)
    parity[at % width] = (parity[at % width] as number) ^ (body[at] as number)
  return parity
}

/** Changes as many bytes as the parity has, from `from` on, so that the parity of the body becomes zero. */
function applyParity(body: Buffer, parity: Buffer, from: number): void {
  for (let at = from; at < Math.min(body.length, from + parity.length); at++)
    body[at] = (body[at] as number) ^ (parity[at % parity.length] as number)
}
