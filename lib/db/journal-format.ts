import { crc32 } from 'node:zlib'
import { sha256 } from '../model/ids.js'
import { encodeChanges, type Change } from './changes.js'
import { readWhole, type Directory } from './disk.js'

export const EntryKind = {
  /** The changes of transaction `sequence`. */
  transaction: 1,
  /** All content named up to `sequence` was fsynced before this entry was written. */
  contentSynced: 2,
  /** The journal itself was fsynced up to `sequence`, so a fault before here is damage, not a torn write. */
  journalSynced: 3,
  /** An fsync failed, so whatever follows the last `contentSynced` may be lost, though the machine stayed up. */
  fsyncFailed: 4,
  /** Only in the recovery copy: the batch with the number `sequence`, as packed-batch.ts lays it out. */
  batch: 5,
} as const
export type EntryKind = (typeof EntryKind)[keyof typeof EntryKind]

export interface Entry {
  readonly kind: number
  readonly sequence: number
  readonly body: Buffer
  /** False if the body fails its checksum. */
  readonly sound: boolean
}

export type Entries = { entries: Entry[]; broken: Entry[]; faulty: boolean }

/** Ends in the format's version. */
const MAGIC = Buffer.from('bbj\x01', 'latin1')
const KIND_AT = 4
const SEQUENCE_AT = 5
const LENGTH_AT = 11
const BODY_SUM_AT = 15
const HEADER_SUM_AT = 19
const HEADER_BYTES = 23
const scratch = Buffer.allocUnsafeSlow(256 * 1024)

export function bootTag(bootId: string): string {
  return sha256(bootId).slice(0, 16)
}

export function journalName(generation: number, boot: string): string {
  return `journal-${generation}-${boot}`
}

export function parseJournalName(
  name: string,
): { name: string; generation: number; boot: string } | undefined {
  const [, generation, boot] = /^journal-(\d+)-([0-9a-f]{16})$/.exec(name) ?? []
  return boot === undefined ? undefined : { name, generation: Number(generation), boot }
}

/** Seeds the header checksums, so that stale blocks of another journal never pass for entries. */
export function seedOf(name: string): number {
  return crc32(name)
}

/** The bytes are valid until the next call. */
export function encodeEntry(
  seed: number,
  kind: EntryKind,
  sequence: number,
  body: readonly Change[] | Buffer = [],
): Buffer {
  const bytes = Buffer.isBuffer(body)
    ? Buffer.concat([Buffer.alloc(HEADER_BYTES), body])
    : encodeChanges(body, HEADER_BYTES, scratch)
  bytes.set(MAGIC)
  bytes[KIND_AT] = kind
  bytes.writeUIntLE(sequence, SEQUENCE_AT, 6)
  bytes.writeUInt32LE(bytes.length - HEADER_BYTES, LENGTH_AT)
  bytes.writeUInt32LE(crc32(bytes.subarray(HEADER_BYTES)), BODY_SUM_AT)
  bytes.writeUInt32LE(crc32(bytes.subarray(0, HEADER_SUM_AT), seed), HEADER_SUM_AT)
  return bytes
}

/**
 * Every sound entry, also those past a fault. The `broken` ones have a sound header and a damaged body. A last entry
 * that is merely cut short is no fault.
 */
export function readEntries(directory: Directory, name: string, offset = 0): Entries {
  const seed = seedOf(name)
  const bytes = readWhole(directory, name, offset)
  const entries: Entry[] = []
  const broken: Entry[] = []
  let faulty = false
  let at = 0
  while (at >= 0 && at + HEADER_BYTES <= bytes.length) {
    const header = bytes.subarray(at, at + HEADER_BYTES)
    if (crc32(header.subarray(0, HEADER_SUM_AT), seed) !== header.readUInt32LE(HEADER_SUM_AT)) {
      faulty = true
      at = bytes.indexOf(MAGIC, at + 1)
      continue
    }
    const end = at + HEADER_BYTES + header.readUInt32LE(LENGTH_AT)
    if (end > bytes.length) break
    const body = bytes.subarray(at + HEADER_BYTES, end)
    const sound = crc32(body) === header.readUInt32LE(BODY_SUM_AT)
    const list = sound ? entries : broken
    list.push({
      kind: header.readUInt8(KIND_AT),
      sequence: header.readUIntLE(SEQUENCE_AT, 6),
      body,
      sound,
    })
    at = end
  }
  return { entries, broken, faulty: faulty || broken.length > 0 }
}
