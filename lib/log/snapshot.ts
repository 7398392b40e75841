/**
 * A snapshot is a store's whole state after a set of commits, as records. It lets those commits go. The signed
 * header names the pages of records by their hashes, so any member can pass it on. It has no history: a device asks
 * its peers for the versions that the state has replaced.
 */
import { bytes, checked, decode, encode, hex, list, optional, struct, trailing, uint } from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import { certificateCodec, deviceOf, isGenuine, type Certificate } from '../members/certificates.js'
import type { Introduction } from '../members/rights.js'
import { sha256, type Hash, type StoreId } from '../model/ids.js'
import type { ObjectState } from '../model/object.js'
import {
  hashCodec,
  objectRecordCodec,
  storeIdCodec,
  timeCodec,
  type ObjectRecord,
  type VersionRecord,
} from '../model/records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from '../model/signatures.js'
import { coversInOrder } from '../model/version-vector.js'
import { MAX_BODY_BYTES, MAX_PARENTS, MAX_WRITERS, writerCodec, type Writer } from './commit.js'
import { MARK_BYTES, MAX_COVERED_RIVALS, MAX_TRAIL_BYTES } from './trails.js'

const FORMAT = 3
const MAX_HEADER_BYTES = 7 * 1024 * 1024
const MAX_PAGES = 200_000

export interface WriterSummary {
  readonly writer: Writer
  readonly sequence: number
  /** A position in the snapshot's list of certificates. */
  readonly certificate: number
}

/** What a device that takes the snapshot will not list. */
export interface HistorySummary {
  /** How many replaced versions its author listed. */
  readonly records: number
  /** The time of the latest version in the state. */
  readonly latest: number
}

export interface Header {
  readonly store: StoreId
  readonly author: Certificate
  /** The latest entry of the member log that its author had. */
  readonly entry?: Hash
  readonly heads: readonly Hash[]
  readonly writers: readonly WriterSummary[]
  readonly certificates: readonly Certificate[]
  readonly introductions: readonly Introduction[]
  readonly pages: readonly Hash[]
  readonly records: number
  readonly history: HistorySummary
  /** The id of each writer's last commit, which shows the side of a fork that the snapshot is on. */
  readonly lastCommits?: readonly Hash[]
  /** One for each of `writers`. See trails.ts. */
  readonly trails?: readonly Buffer[]
  /** The marks of the commits that it covers, and that have the number of another on a trail. */
  readonly rivals?: readonly string[]
  /** If this snapshot or an earlier one has left out deleted objects: the time of the latest of those deletions. */
  readonly forgotten?: number
}

export interface SignedSnapshot {
  readonly header: Buffer
  readonly signature: string
}

export interface Snapshot extends Header {
  readonly id: Hash
  readonly signed: SignedSnapshot
}

const stateFields = {
  store: storeIdCodec,
  author: certificateCodec,
  entry: optional(hashCodec),
  heads: list(hashCodec, MAX_PARENTS),
  writers: list(
    struct<WriterSummary>({
      writer: writerCodec,
      sequence: uint(2 ** 47),
      certificate: uint(),
    }),
    MAX_WRITERS,
  ),
  certificates: list(certificateCodec, MAX_WRITERS),
  introductions: list(
    struct<Introduction>({ certificate: certificateCodec, store: optional(storeIdCodec) }),
    MAX_WRITERS,
  ),
  pages: list(hashCodec, MAX_PAGES),
  records: uint(),
}
export const isConsistent = ({ writers, certificates }: Omit<Header, 'history'>): boolean =>
  writers.every(({ certificate }) => certificate < certificates.length)
const headerCodec = checked(
  struct<Header & { format: number }>({
    format: checked(uint(), 'snapshot format', (format) => format === FORMAT),
    ...stateFields,
    history: struct<HistorySummary>({ records: uint(), latest: timeCodec }),
    lastCommits: trailing(list(hashCodec, MAX_WRITERS)),
    trails: trailing(list(bytes(MAX_TRAIL_BYTES), MAX_WRITERS)),
    rivals: trailing(list(hex(MARK_BYTES), MAX_COVERED_RIVALS)),
    forgotten: trailing(timeCodec),
  }),
  'snapshot',
  isConsistent,
)
const pageCodec = list(objectRecordCodec, MAX_BODY_BYTES)

export const signedSnapshotCodec = struct<SignedSnapshot>({
  header: bytes(MAX_HEADER_BYTES),
  signature: hex(SIGNATURE_BYTES),
})

export function signSnapshot(keys: KeyPair, fields: Header): Snapshot {
  const header = encode(headerCodec, { ...fields, format: FORMAT })
  return readSnapshot({ header, signature: keys.sign('checkpoint', header) })
}

/** Does not check the signature. */
export function readSnapshot(signed: SignedSnapshot): Snapshot {
  return { ...decode(headerCodec, signed.header), id: sha256(signed.header), signed }
}

export function verifySnapshot({ author, signed, certificates, introductions }: Snapshot): void {
  const genuine = [author, ...certificates, ...introductions.map(({ certificate }) => certificate)].every(
    isGenuine,
  )
  if (!genuine || !verify(deviceOf(author), 'checkpoint', signed.header, signed.signature)) {
    throw new ProtocolError('a snapshot does not match its signature')
  }
}

/**
 * Whether a record is mere history, so that joining it into the state would change nothing. Places with a migration
 * never are: devices act on who began one, so they travel in the snapshot, under its signature.
 */
export function isPastOf(state: ObjectState, record: ObjectRecord): record is VersionRecord {
  if (!('version' in record) || (record.type === 'place' && record.version.value.journey)) return false
  const { dot, follows } = record.version
  return [dot, ...follows].every((it) => coversInOrder(state[record.type]?.replaced ?? [], it))
}

export function encodePage(records: readonly ObjectRecord[]): Buffer {
  return encode(pageCodec, records)
}

export function decodePage(page: Buffer): readonly ObjectRecord[] {
  return decode(pageCodec, page)
}
