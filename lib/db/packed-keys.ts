/**
 * Shortens the keys of the large tables for LMDB, and keeps the order of all keys.
 *
 * The first byte is the rank of a key among those tables: even within one, and odd between two, where the whole key
 * follows. Within a table come the hex digits of its pattern, two to a byte, then FITS, then the rest of the key.
 * A key that does not fit the pattern, such as the end of a range, takes the digits of the fitting key next to it, then
 * BELOW or ABOVE, then all of itself.
 */
import { DIGIT_VALUES, DIGITS } from './compression.js'
import { END_KEY } from './records.js'

const hex = (digits: number): string => '#'.repeat(digits)
const [STORE, ID, HASH, NUMBER] = [hex(4), hex(32), hex(64), `0000${hex(8)}`]
/** A number as the key of a GroupedTable's record, which lacks its last digit. */
const GROUP = `00000${hex(6)}`

/**
 * How the keys of each table with a record for every file usually begin, in the order of the names. The list is part of
 * the format. Any key can be stored whatever it says, so a table whose keys change only takes more room.
 */
const TABLES = Object.entries({
  ageing: STORE + ID,
  aliases: STORE + ID,
  announcements: STORE + GROUP,
  changes: STORE + hex(4),
  commits: STORE + NUMBER,
  'commits by writer': STORE + hex(24) + NUMBER,
  'content.chunks': '',
  history: STORE + ID,
  inodes: GROUP,
  kept: `${STORE}.${HASH}.`,
  objects: STORE + ID,
  queue: STORE + NUMBER,
  slots: STORE + ID,
  trash: STORE + ID,
  vacated: STORE + ID,
}).map(([name, pattern]) => ({
  prefix: `${name}\0`,
  pattern: Buffer.from(pattern),
  digitBytes: pattern.replace(/[^#]/g, '').length / 2,
}))
const INDEXES = new Map(TABLES.map(({ prefix }, index) => [prefix, index]))

const ANY_DIGIT = '#'.charCodeAt(0)
const [BELOW, FITS, ABOVE] = [0, 1, 2]
/** END_KEY has the highest rank there is, so that no damaged key can end a range unseen. No key has the rank 0. */
const END_RANK = 0xff

const scratch = Buffer.allocUnsafeSlow(1024)

export function isInLargeTable(packed: Buffer): boolean {
  return (packed[0] as number) % 2 === 0
}

export function packKey(key: string): Buffer {
  const index = INDEXES.get(key.slice(0, key.indexOf('\0') + 1)) ?? -1
  const table = TABLES[index]
  if (!table) {
    const packed = Buffer.allocUnsafe(1 + key.length)
    packed[0] = key < END_KEY ? 2 * TABLES.findLastIndex(({ prefix }) => prefix < key) + 3 : END_RANK
    return ending(packed, key, 0)
  }
  const { prefix, pattern, digitBytes } = table
  let side = FITS
  let digits = 0
  for (let at = 0; at < pattern.length; at++) {
    const wanted = pattern[at] as number
    const found = prefix.length + at < key.length ? key.charCodeAt(prefix.length + at) : -1
    if (wanted !== ANY_DIGIT) {
      if (side === FITS && found !== wanted) side = found < wanted ? BELOW : ABOVE
      continue
    }
    let digit = side === FITS ? (DIGIT_VALUES[found] ?? -1) : side === ABOVE ? 15 : 0
    if (digit < 0) {
      digit = DIGITS.findLastIndex((lower) => lower < found)
      side = digit < 0 ? BELOW : ABOVE
    }
    scratch[digits++] = Math.max(digit, 0)
  }
  const restAt = prefix.length + (side === FITS ? pattern.length : 0)
  const packed = Buffer.allocUnsafe(2 + digitBytes + key.length - restAt)
  packed[0] = 2 * index + 2
  for (let at = 0; at < digitBytes; at++)
    packed[1 + at] = ((scratch[2 * at] as number) << 4) | (scratch[2 * at + 1] as number)
  packed[1 + digitBytes] = side
  return ending(packed, key, restAt)
}

/** Damaged bytes never give the key that they stood for, so the record fails its checksum. */
export function unpackKey(packed: Buffer): string {
  const table = isInLargeTable(packed) ? TABLES[(packed[0] as number) / 2 - 1] : undefined
  const restAt = table ? 2 + table.digitBytes : 1
  const rest = packed.toString('latin1', restAt)
  if (table && packed[restAt - 1] === FITS) {
    const { prefix, pattern } = table
    for (let at = 0, digits = 0; at < pattern.length; at++) {
      const byte = packed[1 + (digits >> 1)] as number
      const isDigit = pattern[at] === ANY_DIGIT
      scratch[at] = (isDigit ? DIGITS[digits++ % 2 ? byte & 15 : byte >> 4] : pattern[at]) as number
    }
    return prefix + scratch.toString('latin1', 0, pattern.length) + rest
  }
  const key = (table?.prefix ?? '') + rest
  return packKey(key).equals(packed) ? key : `${key}?`
}

/** Fills the end of `packed` with the key from `from` on. */
function ending(packed: Buffer, key: string, from: number): Buffer {
  for (let at = from; at < key.length; at++) packed[packed.length - key.length + at] = key.charCodeAt(at)
  return packed
}
