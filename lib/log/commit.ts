/** Commits: signed batches of records. The envelope can be checked, stored and relayed without the body. */
import { bytes, checked, decode, encode, hex, list, optional, struct, uint } from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import { certificateCodec, deviceOf, isGenuine, type Certificate } from '../members/certificates.js'
import { WRITER_BYTES } from '../members/entries.js'
import type { StoreRecord } from '../members/rights.js'
import { sha256, type DeviceId, type Hash, type StoreId } from '../model/ids.js'
import { deviceIdCodec, hashCodec, storeIdCodec, timeCodec } from '../model/records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from '../model/signatures.js'
import { recordCodec } from './commit-body.js'

const FORMAT = 2
/** It has no `previous` and no `entry`. Nobody but its author could sign such a commit again, so it stays valid. */
const FIRST_FORMAT = 1
export const RUN_BYTES = 8
export const MAX_PARENTS = 4096
export const MAX_BODY_BYTES = 4 * 1024 * 1024
export const MAX_WRITERS = 250_000
const HASH_DIGITS = 28
const SEQUENCE_DIGITS = 12
export const MAX_ENVELOPE_BYTES = 256 * 1024

/**
 * A writer is one device's chain of commits in one store, numbered from 1. It lasts through restarts, so knowledge
 * vectors stay short. A home that is restored from a backup uses numbers twice: see tree/fork-healer.ts.
 */
export type Writer = string & { readonly brand: 'writer' }

/** How many commits of each writer a device has. */
export type KnowledgeVector = readonly { readonly writer: Writer; readonly sequence: number }[]

export interface Envelope {
  readonly format: number
  readonly store: StoreId
  readonly author: DeviceId
  readonly run: string
  readonly sequence: number
  readonly parents: readonly Hash[]
  /** The latest entry of the member log that its author had. */
  readonly entry?: Hash
  readonly time: number
  readonly bodyHash: Hash
  /** The author's certificate, which a writer's first commit must carry. */
  readonly certificate?: Certificate
  /** The writer's commit before this one. */
  readonly previous?: Hash
}

/** A commit as it is stored and sent. */
export interface SignedCommit {
  readonly envelope: Buffer
  readonly signature: string
  readonly body: Buffer
}

export interface Commit extends Envelope {
  readonly id: Hash
  readonly writer: Writer
  readonly signed: SignedCommit
}

const firstFields = {
  format: checked(uint(), 'commit format', (format) => format === FORMAT || format === FIRST_FORMAT),
  store: storeIdCodec,
  author: deviceIdCodec,
  run: hex(RUN_BYTES),
  sequence: checked(uint(2 ** 47), 'sequence', (sequence) => sequence > 0),
  parents: list(hashCodec, MAX_PARENTS),
  time: timeCodec,
  bodyHash: hashCodec,
  certificate: optional(certificateCodec),
}
const firstEnvelopeCodec = struct<Pick<Envelope, keyof typeof firstFields>>(firstFields)
const envelopeCodec = struct<Envelope>({
  ...firstFields,
  previous: optional(hashCodec),
  entry: optional(hashCodec),
})
const bodyCodec = list(recordCodec, MAX_BODY_BYTES)

export const writerCodec = hex<Writer>(WRITER_BYTES)
export const knowledgeCodec = list(struct({ writer: writerCodec, sequence: uint(2 ** 47) }), MAX_WRITERS)

/** A stored commit must not keep alive the whole network frame that its buffers are slices of. */
export function copyOfCommit({ envelope, signature, body }: SignedCommit): SignedCommit {
  return { envelope: Buffer.from(envelope), signature, body: Buffer.from(body) }
}

export const signedCommitCodec = struct<SignedCommit>({
  envelope: bytes(MAX_ENVELOPE_BYTES),
  signature: hex(SIGNATURE_BYTES),
  body: bytes(MAX_BODY_BYTES),
})

export function writerOf(author: DeviceId, run: string): Writer {
  return sha256(author, run).slice(0, WRITER_BYTES * 2) as Writer
}

export function signCommit(
  keys: KeyPair,
  fields: Omit<Envelope, 'format' | 'bodyHash'>,
  records: readonly StoreRecord[],
): Commit {
  const body = encode(bodyCodec, records)
  const envelope = encode(envelopeCodec, { ...fields, format: FORMAT, bodyHash: sha256(body) })
  return readCommit({ envelope, signature: keys.sign('commit', envelope), body })
}

/** Decodes a commit. It does not check the signature; `verifyCommit` does. */
export function readCommit(signed: SignedCommit): Commit {
  const envelope = readEnvelope(signed.envelope)
  const id = idOf(envelope, signed.envelope)
  return Object.assign(envelope, { id, writer: originOf(id).writer, signed })
}

export function readEnvelope(bytes: Buffer): Envelope {
  return decode(bytes[0] === FIRST_FORMAT ? firstEnvelopeCodec : envelopeCodec, bytes)
}

export function idOf({ author, run, sequence }: Envelope, bytes: Buffer): Hash {
  const number = sequence.toString(16).padStart(SEQUENCE_DIGITS, '0')
  return (sha256(bytes).slice(0, HASH_DIGITS) + writerOf(author, run) + number) as Hash
}

/** The commits that must be here before this one. */
export function predecessorsOf({ parents, previous }: Envelope): readonly Hash[] {
  return previous && !parents.includes(previous) ? [...parents, previous] : parents
}

/** An id ends in the commit's writer and sequence, so a knowledge vector can say whether it is known. */
export function originOf(id: Hash): KnowledgeVector[number] {
  return {
    writer: id.slice(HASH_DIGITS, -SEQUENCE_DIGITS) as Writer,
    sequence: parseInt(id.slice(-SEQUENCE_DIGITS), 16),
  }
}

/** Of several entries for one writer, the last counts. */
export function sequencesOf(vector: KnowledgeVector): Map<Writer, number> {
  return new Map(vector.map(({ writer, sequence }) => [writer, sequence]))
}

/** How many commits of `ours` are not in `theirs`. */
export function countMissing(ours: KnowledgeVector, theirs: KnowledgeVector): number {
  const have = sequencesOf(theirs)
  return ours.reduce((sum, { writer, sequence }) => sum + Math.max(0, sequence - (have.get(writer) ?? 0)), 0)
}

export function verifyCommit(commit: Commit): void {
  const { author, signed, bodyHash, certificate, writer, sequence, previous, format } = commit
  if (!verify(author, 'commit', signed.envelope, signed.signature) || sha256(signed.body) !== bodyHash) {
    throw new ProtocolError('a commit does not match its signature')
  }
  if (certificate ? deviceOf(certificate) !== author || !isGenuine(certificate) : sequence === 1) {
    throw new ProtocolError("a commit lacks its author's certificate")
  }
  const before = previous ? originOf(previous) : { writer, sequence: 0 }
  if (format !== FIRST_FORMAT && (before.writer !== writer || before.sequence !== sequence - 1))
    throw new ProtocolError("a commit does not name its writer's previous one")
}

export function recordsIn(commit: Commit): readonly StoreRecord[] {
  return decode(bodyCodec, commit.signed.body)
}
