import type { ObjectId } from './ids.js'

const BITS_PER_OBJECT = 16
const MIN_BITS = 1024
export const MAX_FILTER_OBJECTS = 16_384
export const MAX_FILTER_BYTES = (MAX_FILTER_OBJECTS * BITS_PER_OBJECT) / 8

/** Four runs of 20 bits that avoid the UUID's version, variant and kind, and the digits that ids may share. */
const HASH_OFFSETS = [3, 7, 17, 22]

function bitOf(id: ObjectId, offset: number, filter: Buffer): number {
  return parseInt(id.slice(offset, offset + 5), 16) % (filter.length * 8)
}

/** Its length grows with the set, which keeps false positives under 0.3%. */
export function bloomFilter(ids: readonly ObjectId[]): Buffer {
  const bits = Math.max(MIN_BITS, 2 ** Math.ceil(Math.log2(ids.length * BITS_PER_OBJECT)))
  const filter = Buffer.alloc(bits / 8)
  for (const id of ids) {
    for (const offset of HASH_OFFSETS) {
      const bit = bitOf(id, offset, filter)
      filter[bit >> 3] = (filter[bit >> 3] ?? 0) | (1 << (bit & 7))
    }
  }
  return filter
}

export function mayContain(filter: Buffer, id: ObjectId): boolean {
  return HASH_OFFSETS.every((offset) => {
    const bit = bitOf(id, offset, filter)
    return ((filter[bit >> 3] ?? 0) & (1 << (bit & 7))) !== 0
  })
}

export function uniteFilters(a: Buffer, b: Buffer): Buffer {
  return Buffer.from(a.map((byte, index) => byte | (b[index] ?? 0)))
}
