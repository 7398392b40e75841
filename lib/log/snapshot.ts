/**
 * A snapshot is a store's whole state after a set of commits, as records. It lets those commits go. The signed
 * header names the pages of records by their hashes, so any member can pass it on. The versions that the state has
 * replaced are in pages of their own, which a device can do without.
 */
import { bytes, checked, decode, encode, hex, list, optional, struct, uint } from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import type { Access, AccessRecord } from '../members/access.js'
import { certificateCodec, deviceOf, isGenuine, type Certificate } from '../members/certificates.js'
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
import { covers } from '../model/version-vector.js'
import { accessCodec } from './commit-body.js'
import {
  MAX_BODY_BYTES,
  MAX_PARENTS,
  MAX_WRITERS,
  readCommit,
  signedCommitCodec,
  verifyCommit,
  writerCodec,
  type SignedCommit,
  type Writer,
} from './commit.js'

const FORMAT = 2
/** A snapshot of this format has no history pages: its replaced versions are in the pages of its state. */
const FIRST_FORMAT = 1
const MAX_HEADER_BYTES = 7 * 1024 * 1024
export const MAX_APPOINTMENTS = 1024
const MAX_PAGES = 200_000

export type Introduction = Omit<Extract<AccessRecord, { type: 'certificate' }>, 'type'>

/** `certificate` and `state` are positions in the snapshot's lists. */
export interface WriterSummary {
  readonly writer: Writer
  readonly sequence: number
  readonly certificate: number
  /** The member list after its commits, from each of these on. Late commits are judged by it. */
  readonly steps: readonly { readonly from: number; readonly state: number }[]
}

export interface HistorySummary {
  readonly pages: readonly Hash[]
  readonly records: number
  /** The time of the latest version in the state. */
  readonly latest: number
  /** The author did not have the versions that were replaced before this time. */
  readonly lacksBefore?: number
}

export interface Header {
  readonly store: StoreId
  readonly author: Certificate
  readonly heads: readonly Hash[]
  readonly writers: readonly WriterSummary[]
  readonly certificates: readonly Certificate[]
  readonly states: readonly Access[]
  readonly introductions: readonly Introduction[]
  /** The commits that made someone an owner. */
  readonly appointments: readonly SignedCommit[]
  readonly pages: readonly Hash[]
  readonly records: number
  readonly history: HistorySummary
}

export interface SignedSnapshot {
  readonly header: Buffer
  readonly signature: string
}

export interface Snapshot extends Header {
  readonly id: Hash
  readonly signed: SignedSnapshot
}

const step = struct({ from: uint(), state: uint() })
const stateFields = {
  store: storeIdCodec,
  author: certificateCodec,
  heads: list(hashCodec, MAX_PARENTS),
  writers: list(
    struct<WriterSummary>({
      writer: writerCodec,
      sequence: uint(2 ** 47),
      certificate: uint(),
      steps: list(step, MAX_WRITERS),
    }),
    MAX_WRITERS,
  ),
  certificates: list(certificateCodec, MAX_WRITERS),
  states: list(accessCodec, MAX_WRITERS),
  introductions: list(
    struct<Introduction>({ certificate: certificateCodec, store: optional(storeIdCodec) }),
    MAX_WRITERS,
  ),
  appointments: list(signedCommitCodec, MAX_APPOINTMENTS),
  pages: list(hashCodec, MAX_PAGES),
  records: uint(),
}
const isConsistent = ({ writers, certificates, states }: Omit<Header, 'history'>): boolean =>
  writers.every(
    ({ certificate, steps }) =>
      certificate < certificates.length && steps.every(({ state }) => state < states.length),
  )
const firstHeaderCodec = checked(
  struct<Omit<Header, 'history'> & { format: number }>({ format: uint(), ...stateFields }),
  'snapshot',
  isConsistent,
)
const headerCodec = checked(
  struct<Header & { format: number }>({
    format: checked(uint(), 'snapshot format', (format) => format === FORMAT),
    ...stateFields,
    history: struct<HistorySummary>({
      pages: list(hashCodec, MAX_PAGES),
      records: uint(),
      latest: timeCodec,
      lacksBefore: optional(timeCodec),
    }),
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
  const { header } = signed
  const fields =
    header[0] === FIRST_FORMAT
      ? { ...decode(firstHeaderCodec, header), history: { pages: [], records: 0, latest: 0 } }
      : decode(headerCodec, header)
  return { ...fields, id: sha256(header), signed }
}

export function verifySnapshot({
  author,
  signed,
  certificates,
  introductions,
  appointments,
}: Snapshot): void {
  for (const commit of appointments) verifyCommit(readCommit(commit))
  const genuine = [author, ...certificates, ...introductions.map(({ certificate }) => certificate)].every(
    isGenuine,
  )
  if (!genuine || !verify(deviceOf(author), 'checkpoint', signed.header, signed.signature)) {
    throw new ProtocolError('a snapshot does not match its signature')
  }
}

/**
 * Whether a record belongs in the history pages of an object's state. Places with a migration stay with the state,
 * since devices act on who began one.
 */
export function isPastOf(state: ObjectState, record: ObjectRecord): record is VersionRecord {
  if (!('version' in record) || (record.type === 'place' && record.version.value.journey)) return false
  return covers(state[record.type]?.replaced ?? [], record.version.dot)
}

export function encodePage(records: readonly ObjectRecord[]): Buffer {
  return encode(pageCodec, records)
}

export function decodePage(page: Buffer): readonly ObjectRecord[] {
  return decode(pageCodec, page)
}
