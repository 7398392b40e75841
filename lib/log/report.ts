/** A report is what one device says of its own copy of a store. It is signed, so any member may pass it on. */
import { bytes, decode, encode, hex, list, oneOf, struct, text, trailing, uint } from '../base/codec.js'
import type { DeviceId, Hash, ObjectId, StoreId } from '../model/ids.js'
import { deviceIdCodec, hashCodec, objectIdCodec, storeIdCodec, timeCodec } from '../model/records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from '../model/signatures.js'
import { knowledgeCodec, MAX_PARENTS, type KnowledgeVector } from './commit.js'

export const MAX_REPORTED = 4096
const MAX_REPORT_BYTES = 4 * 1024 * 1024

export interface PresenceChoice {
  readonly id: ObjectId
  readonly presence: 'pinned' | 'on-demand' | 'expelled'
}

export interface Report {
  readonly store: StoreId
  readonly device: DeviceId
  readonly revision: number
  readonly time: number
  readonly knowledge: KnowledgeVector
  /** How many files the device wants and lacks. `missing` lists the first of them. */
  readonly missingCount: number
  readonly missing: readonly ObjectId[]
  /** What the device has pinned, expelled or left to be fetched on demand. */
  readonly choices: readonly PresenceChoice[]
  /** Unlike `knowledge`, these tell the sides of a fork apart. */
  readonly heads?: readonly Hash[]
  /** The store's version, or '' while the device's state is ahead of its commits. */
  readonly version?: string
  /** Names the snapshots by which the device has forgotten objects. Versions compare only where this is equal. */
  readonly followed?: string
}

export interface SignedReport {
  readonly bytes: Buffer
  readonly signature: string
}

const reportCodec = struct<Report>({
  store: storeIdCodec,
  device: deviceIdCodec,
  revision: uint(2 ** 52),
  time: timeCodec,
  knowledge: knowledgeCodec,
  missingCount: uint(),
  missing: list(objectIdCodec, MAX_REPORTED),
  choices: list(
    struct<PresenceChoice>({ id: objectIdCodec, presence: oneOf(['pinned', 'on-demand', 'expelled']) }),
    MAX_REPORTED,
  ),
  heads: trailing(list(hashCodec, MAX_PARENTS)),
  version: trailing(text(64, 'latin1')),
  followed: trailing(text(64, 'latin1')),
})

export const signedReportCodec = struct<SignedReport>({
  bytes: bytes(MAX_REPORT_BYTES),
  signature: hex(SIGNATURE_BYTES),
})

export function signReport(keys: KeyPair, report: Report): SignedReport {
  const encoded = encode(reportCodec, report)
  return { bytes: encoded, signature: keys.sign('report', encoded) }
}

export function readReport(signed: SignedReport): Report {
  return decode(reportCodec, signed.bytes)
}

export function isSignedBy(device: DeviceId, signed: SignedReport): boolean {
  return verify(device, 'report', signed.bytes, signed.signature)
}
