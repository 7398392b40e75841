/**
 * How a batch lies in the recovery copy. It is compressed as a whole, because a new file's ids and hash recur in one
 * table after another. One flipped bit would then spoil every record in it, so it is guarded with parity.
 */
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib'
import { dispose } from '../base/disposal.js'
import { decodeChanges, encodeChanges, type Change } from './changes.js'
import { withHex, withoutHex } from './compression.js'
import type { Entry } from './journal-format.js'
import { withoutParity, withParity } from './parity.js'
import { CHECKSUM_BYTES, toRecord } from './records.js'

const QUALITY = 5
const [MIN_WINDOW_BITS, MAX_WINDOW_BITS] = [10, 21]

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
  return withParity(compressed)
}

/** All records and deletes, or those of one key. Of a batch that cannot be mended, it gives those before the damage. */
export function recordsInBatch({ body }: Entry, onlyKey?: string): Change[] {
  const bytes = brotliDecompressSync(withoutParity(body), { finishFlush: constants.BROTLI_OPERATION_FLUSH })
  const records: Change[] = []
  for (const { key, value } of decodeChanges(withHex(bytes)))
    if ((onlyKey ?? key) === key) records.push({ key, value: value && toRecord(key, value) })
  return records
}
