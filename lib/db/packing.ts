/** How keys and records lie in LMDB. Nothing above `LmdbBackend` sees this form, and checksums are of the other. */
import { compress, expand, withoutHex } from './compression.js'
import type { Lmdb } from './lmdb.js'
import { isInLargeTable, packKey, unpackKey } from './packed-keys.js'
import { POSITION_KEY } from './position.js'
import { CHECKSUM_BYTES, toRecord, valueIn } from './records.js'
import { decodeValue, encodeValue } from './values.js'

export interface Packing {
  packKey(key: string): Buffer
  unpackKey(packed: Buffer): string
  /** Only inside a write transaction. */
  pack(packedKey: Buffer, record: Buffer): Buffer
  unpack(packedKey: Buffer, packed: Buffer): Buffer
  /** Whether an entry of LMDB is the packing's own, and no record. These lie below all records. */
  isOwn(packedKey: Buffer, packed: Buffer): boolean
}

const PLAIN: Packing = {
  packKey: (key) => Buffer.from(key, 'latin1'),
  unpackKey: (packed) => packed.toString('latin1'),
  pack: (_, record) => record,
  unpack: (_, packed) => packed,
  isOwn: () => false,
}

/**
 * Every new database is packed. One of an older home is plain until engine/upgrade has replaced it.
 * The result remembers what it has written, so it must not outlive a transaction that fails.
 */
export function packingOf(lmdb: Lmdb): Packing {
  return lmdb.getBinaryFast(PLAIN.packKey(POSITION_KEY)) ? PLAIN : new SamplePacking(lmdb)
}

const NO_SAMPLE = 0
const NOTHING = Buffer.alloc(0)
/** Records whose lengths differ by less than this share a sample. */
const LENGTH_STEP = 16
const MAX_SAMPLED_BYTES = 1024

/**
 * Records of one table and of about one length are much alike: they have the same fields, device and first digits of
 * each time. So the outline of the first such record is kept for good as a sample, and each is compressed against that and
 * its own key.
 *
 * A packed record is the number of its sample, its compressed value, and its checksum as it was.
 */
class SamplePacking implements Packing {
  readonly packKey = packKey
  readonly unpackKey = unpackKey
  private readonly samples = new Map<number, Buffer>()

  constructor(private readonly lmdb: Lmdb) {}

  pack(packedKey: Buffer, record: Buffer): Buffer {
    const value = record.subarray(0, -CHECKSUM_BYTES)
    const isSampled = isInLargeTable(packedKey) && record.length < MAX_SAMPLED_BYTES
    const number = isSampled ? Math.ceil(record.length / LENGTH_STEP) : NO_SAMPLE
    // If the sample is damaged, the record does without.
    const sample = this.sample(packedKey, number, value)
    const steps = compress(value, [sample ?? NOTHING, packedKey])
    const packed = joined(1, steps, record)
    packed[0] = sample ? number : NO_SAMPLE
    return packed
  }

  unpack(packedKey: Buffer, packed: Buffer): Buffer {
    const number = packed[0] ?? NO_SAMPLE
    // Reading a sample overwrites the buffer in which lmdb has returned the record.
    if (number !== NO_SAMPLE && !this.samples.has(idOf(packedKey, number))) packed = Buffer.from(packed)
    const sample = this.sample(packedKey, number)
    // A damaged sample spoils many records. One with no checksum is not mended by itself, but leads to a rebuild.
    if (!sample || packed.length <= CHECKSUM_BYTES) return NOTHING
    return joined(0, expand(packed.subarray(1, -CHECKSUM_BYTES), [sample, packedKey]), packed)
  }

  isOwn(packedKey: Buffer, packed: Buffer): boolean {
    return packedKey[0] === 0 && valueIn(packedKey.toString('latin1'), packed) !== undefined
  }

  /** If there is no such sample yet, it is made from `first`. */
  private sample(packedKey: Buffer, number: number, first?: Buffer): Buffer | undefined {
    if (number === NO_SAMPLE) return NOTHING
    const known = this.samples.get(idOf(packedKey, number))
    if (known) return known
    const key = Buffer.of(0, packedKey[0] as number, number)
    const name = key.toString('latin1')
    let stored = this.lmdb.getBinary(key)
    if (!stored && first) this.lmdb.putSync(key, (stored = toRecord(name, withoutHex(outlineOf(first)))))
    const sample = stored && valueIn(name, stored)
    if (sample) this.samples.set(idOf(packedKey, number), sample)
    return sample
  }
}

const HEX_TEXT = /^[0-9a-f]{8,}$/
const DEVICE_KEY = /^[0-9a-f]{64}$/

/** A sample outlives its record, so it must not hold a file's name, attributes or hash. */
function outlineOf(value: Buffer): Buffer {
  try {
    const decoded = decodeValue(value)
    // A row is a list, and one of its elements lists the keys of its devices.
    return encodeValue(
      Array.isArray(decoded)
        ? decoded.map((it: unknown) => (isDeviceList(it) ? it : blanked(it)))
        : blanked(decoded),
    )
  } catch {
    // Any bytes can be stored, and those that are no MessagePack have no outline.
    return NOTHING
  }
}

/** Blanks all text, bytes and digests at their length, except for the names of properties and the value of `device`. */
function blanked(value: unknown): unknown {
  if (typeof value === 'string') return (HEX_TEXT.test(value) ? '0' : ' ').repeat(value.length)
  if (typeof value === 'bigint') return 0n
  if (value instanceof Uint8Array) return Buffer.alloc(value.length)
  if (Array.isArray(value)) return value.map(blanked)
  if (typeof value !== 'object' || value === null) return value
  const fields = Object.entries(value)
  return Object.fromEntries(fields.map(([name, it]) => [name, name === 'device' ? it : blanked(it)]))
}

function isDeviceList(value: unknown): boolean {
  return Array.isArray(value) && value.every((it) => typeof it === 'string' && DEVICE_KEY.test(it))
}

/** The first byte of a packed key says which table it is in. */
function idOf(packedKey: Buffer, sample: number): number {
  return 256 * (packedKey[0] as number) + sample
}

/** Leaves `headroom` bytes, then has `bytes`, then the checksum with which `record` ends. */
function joined(headroom: number, bytes: Buffer, record: Buffer): Buffer {
  const result = Buffer.allocUnsafe(headroom + bytes.length + CHECKSUM_BYTES)
  result.set(bytes, headroom)
  for (let back = 1; back <= CHECKSUM_BYTES; back++)
    result[result.length - back] = record[record.length - back] as number
  return result
}
