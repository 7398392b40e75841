// A record is a value as the database stores it: its bytes, then a CRC-32 of its key and of those bytes.
import { checksumOf } from '../base/checksum.js'
import { FileError } from '../base/errors.js'

export const CHECKSUM_BYTES = 4
/** Every key begins with NUL or with the ASCII name of a table, so all lie between these two. */
export const FIRST_KEY = '\0'
export const END_KEY = '\xff'

/** The database does not hold what was written to it. */
export class DatabaseDamage extends FileError {
  constructor(readonly finding: string) {
    super('EIO', `The database is damaged: ${finding}`)
  }
}

export function describeRecord(key: string): string {
  const table = /^([ -~]{1,100})\0/.exec(key)?.[1]
  return table === undefined ? 'a record' : `a record in the table "${table}"`
}

export function toRecord(key: string, value: Buffer): Buffer {
  const record = Buffer.allocUnsafe(value.length + CHECKSUM_BYTES)
  record.set(value)
  record.writeUInt32LE(checksumOf(value, checksumOf(key)), value.length)
  return record
}

/** Undefined if the record fails its checksum. */
export function valueIn(key: string, record: Buffer): Buffer | undefined {
  if (record.length < CHECKSUM_BYTES) return undefined
  const value = record.subarray(0, record.length - CHECKSUM_BYTES)
  return checksumOf(value, checksumOf(key)) === checksumIn(record) ? value : undefined
}

export function checksumIn(record: Buffer): number {
  return record.readUInt32LE(record.length - CHECKSUM_BYTES)
}

/** A summary of a set of records. It shows that one is missing or out of date, which no single checksum can. */
export interface Tally {
  /** The sum of their checksums, modulo 2³². */
  sum: number
  bytes: number
}

/** What a record adds to a tally. */
export function tallyOf(key: string, record: Buffer | undefined): Tally {
  return record ? { sum: checksumIn(record), bytes: key.length + record.length } : { sum: 0, bytes: 0 }
}

export function addTo(tally: Tally, { sum, bytes }: Tally, sign: 1 | -1 = 1): void {
  tally.sum = (tally.sum + sign * sum) >>> 0
  tally.bytes += sign * bytes
}
