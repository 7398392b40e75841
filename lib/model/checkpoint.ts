/**
 * A checkpoint is a store's whole state after a set of commits, as records. It lets those commits go. The signed
 * header names the pages of records by their hashes, so any member can pass it on.
 */
import type { Access, AccessRecord } from './access.js'
import { cardCodec, deviceOf, isGenuine, type Card } from './cards.js'
import { bytes, checked, decode, encode, hex, list, optional, struct, uint } from './codec.js'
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
import { ProtocolError } from './errors.js'
import { sha256, type Hash, type StoreId } from './ids.js'
import { hashCodec, objectRecordCodec, storeIdCodec, type ObjectRecord } from './records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from './signatures.js'

const FORMAT = 1
const MAX_HEADER_BYTES = 7 * 1024 * 1024
export const MAX_APPOINTMENTS = 1024
const MAX_PAGES = 200_000

export type Introduction = Omit<Extract<AccessRecord, { type: 'card' }>, 'type'>

/** `card` and `state` are positions in the checkpoint's lists. */
export interface WriterSummary {
  readonly writer: Writer
  readonly sequence: number
  readonly card: number
  /** The member list after its commits, from each of these on. Late commits are judged by it. */
  readonly steps: readonly { readonly from: number; readonly state: number }[]
}

export interface Header {
  readonly store: StoreId
  readonly author: Card
  readonly heads: readonly Hash[]
  readonly writers: readonly WriterSummary[]
  readonly cards: readonly Card[]
  readonly states: readonly Access[]
  readonly introductions: readonly Introduction[]
  /** The commits that made someone an owner. */
  readonly appointments: readonly SignedCommit[]
  readonly pages: readonly Hash[]
  readonly records: number
}

export interface SignedCheckpoint {
  readonly header: Buffer
  readonly signature: string
}

export interface Checkpoint extends Header {
  readonly id: Hash
  readonly signed: SignedCheckpoint
}

const step = struct({ from: uint(), state: uint() })
const headerCodec = checked(
  struct<Header & { format: number }>({
    format: checked(uint(), 'checkpoint format', (format) => format === FORMAT),
    store: storeIdCodec,
    author: cardCodec,
    heads: list(hashCodec, MAX_PARENTS),
    writers: list(
      struct<WriterSummary>({
        writer: writerCodec,
        sequence: uint(2 ** 47),
        card: uint(),
        steps: list(step, MAX_WRITERS),
      }),
      MAX_WRITERS,
    ),
    cards: list(cardCodec, MAX_WRITERS),
    states: list(accessCodec, MAX_WRITERS),
    introductions: list(
      struct<Introduction>({ card: cardCodec, store: optional(storeIdCodec) }),
      MAX_WRITERS,
    ),
    appointments: list(signedCommitCodec, MAX_APPOINTMENTS),
    pages: list(hashCodec, MAX_PAGES),
    records: uint(),
  }),
  'checkpoint',
  ({ writers, cards, states }) =>
    writers.every(
      ({ card, steps }) => card < cards.length && steps.every(({ state }) => state < states.length),
    ),
)
const pageCodec = list(objectRecordCodec, MAX_BODY_BYTES)

export const signedCheckpointCodec = struct<SignedCheckpoint>({
  header: bytes(MAX_HEADER_BYTES),
  signature: hex(SIGNATURE_BYTES),
})

export function signCheckpoint(keys: KeyPair, fields: Header): Checkpoint {
  const header = encode(headerCodec, { ...fields, format: FORMAT })
  return readCheckpoint({ header, signature: keys.sign('checkpoint', header) })
}

/** Does not check the signature. */
export function readCheckpoint(signed: SignedCheckpoint): Checkpoint {
  return { ...decode(headerCodec, signed.header), id: sha256(signed.header), signed }
}

export function verifyCheckpoint({ author, signed, cards, introductions, appointments }: Checkpoint): void {
  for (const commit of appointments) verifyCommit(readCommit(commit))
  const genuine = [author, ...cards, ...introductions.map(({ card }) => card)].every(isGenuine)
  if (!genuine || !verify(deviceOf(author), 'checkpoint', signed.header, signed.signature)) {
    throw new ProtocolError('a checkpoint does not match its signature')
  }
}

export function encodePage(records: readonly ObjectRecord[]): Buffer {
  return encode(pageCodec, records)
}

export function decodePage(page: Buffer): readonly ObjectRecord[] {
  return decode(pageCodec, page)
}
