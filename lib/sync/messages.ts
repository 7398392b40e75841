/**
 * The messages of the sync protocol. A frame is the protocol's version and a list of messages. Names are not sent:
 * a message's type and fields are told by their order in the codecs below, so that order must never change.
 */
import {
  bool,
  bytes,
  checked,
  hex,
  list,
  oneOf,
  optional,
  struct,
  uint,
  union,
  type Codec,
} from '../base/codec.js'
import { knowledgeCodec, MAX_ENVELOPE_BYTES, MAX_BODY_BYTES, signedCommitCodec } from '../log/commit.js'
import { signedReportCodec } from '../log/report.js'
import { signedSnapshotCodec } from '../log/snapshot.js'
import { certificateCodec, chainCodec } from '../members/certificates.js'
import { signedEntryCodec } from '../members/entries.js'
import { MAX_FILTER_BYTES } from '../model/bloom.js'
import { MAX_CHUNK_BYTES, type Content } from '../model/content.js'
import type { ObjectId } from '../model/ids.js'
import { PARTS } from '../model/object.js'
import {
  contentCodec,
  deviceIdCodec,
  dotCodec,
  hashCodec,
  nameCodec,
  objectIdCodec,
  objectRecordCodec,
  storeIdCodec,
  timeCodec,
} from '../model/records.js'
import { SIGNATURE_BYTES } from '../model/signatures.js'

export const PROTOCOL_VERSION = 3
export const MAX_WANTED = 128
export const MAX_REPLY_BYTES = 4 * 1024 * 1024
export const MAX_ASKED = 4096
export const MAX_PULLED = 1024
export const MAX_HISTORY_RECORDS = 512
/** A device's tag is the start of its id. */
export const DEVICE_TAG_DIGITS = 12
export const MAX_TAGS = 4096
export const MAX_HEADS = 4096
const MAX_ENTRIES = 65_536
const MAX_STORES = 4096
export const MESSAGES_PER_FRAME = 4096

export type Chunks = readonly (Buffer | undefined)[]

export type StoreHeads = Fields<typeof storeHeads>

/** The content of one version of a file. */
export interface FileContent {
  readonly object: ObjectId
  readonly content: Content
  /** The asker has it as a replaced or deleted version, so a copy that will expire with history is enough. */
  readonly past?: boolean
}

/** The state of an invitation's code. */
export type Verdict = 'open' | 'used' | 'expired' | 'unknown' | 'withdrawn'

export const chunksCodec = list(optional(bytes(MAX_CHUNK_BYTES)), MAX_WANTED)
const store = storeIdCodec
const heads = list(hashCodec, MAX_HEADS)
const answers = struct({ answers: list(bool, MAX_ASKED) })
const verdict = oneOf<Verdict>(['open', 'used', 'expired', 'unknown', 'withdrawn'])
const filter = checked(bytes(MAX_FILTER_BYTES), 'filter', ({ length }) => length > 0)
const knowledge = knowledgeCodec
const certificate = optional(certificateCodec)
const commits = list(signedCommitCodec, MAX_PULLED)
const snapshot = optional(signedSnapshotCodec)
const entries = list(signedEntryCodec, MAX_ENTRIES)
const storeHeads = struct({ store, heads })
const file = struct<FileContent>({ object: objectIdCodec, content: contentCodec, past: optional(bool) })
const pastKey = optional(struct({ object: objectIdCodec, part: oneOf(PARTS), dot: dotCodec }))
const tag = hex(DEVICE_TAG_DIGITS / 2)

/** Messages that need no reply. */
const NOTICES = {
  /** The certificate is withheld from a device that is not known to share a store. */
  hello: struct({ certificate }),
  heads: storeHeads,
  push: struct({ store, commit: signedCommitCodec }),
  /** A Bloom filter of the objects whose content the sender has newly gained. See collector/announcer.ts. */
  set: struct({ store, heads, filter, count: uint(), upTo: uint(2 ** 47) }),
  'set taken': struct({ store, upTo: uint(2 ** 47) }),
  /** A snapshot that the sender has, and whether it has forgotten deleted objects. */
  'has snapshot': struct({ store, id: hashCodec, knowledge, forgets: bool }),
  /** Which reports the sender has. */
  reports: struct({ store, have: list(struct({ tag, revision: uint(2 ** 52) }), MAX_TAGS) }),
  /** `sentTo` has the tags of the sender's other peers, to whom the receiver need not pass the report on. */
  report: struct({ report: signedReportCodec, sentTo: list(tag, MAX_TAGS) }),
  /** A reply is on its way but slow, because of a rate limit or a long check of content. */
  keepAlive: struct<object>({}),
  /**
   * The heads of the sender's member log, with its newest entries. To a device that is `out`, they are the heads of the
   * part that shows why. See member-exchange.ts.
   */
  members: struct({ store, heads, digest: optional(hashCodec), out: bool, entries }),
}

/** For each request, what it carries and what its reply does. */
const REQUESTS = {
  /** A snapshot may come in place of commits, unless the asker has `declined` one. */
  pull: [struct({ store, knowledge, declined: bool }), struct({ commits, snapshot })],
  /**
   * The peer's fullest snapshot. Only its header is sent, and its pages are asked for one by one. An owner first makes
   * a new one if the asker needs it for the commits in `covering`.
   */
  snapshot: [struct({ store, id: optional(hashCodec), covering: optional(knowledge) }), struct({ snapshot })],
  page: [struct({ store, hash: hashCodec }), struct({ page: optional(bytes(MAX_BODY_BYTES)) })],
  /** Asks for chunks. One that the peer lacks is undefined (the paper's NACK). `deflated` replaces `chunks`. */
  want: [
    struct({ store, hashes: list(hashCodec, MAX_WANTED) }),
    struct({ chunks: chunksCodec, deflated: optional(bytes(MAX_REPLY_BYTES)) }),
  ],
  has: [struct({ store, hashes: list(hashCodec, MAX_ASKED) }), answers],
  /** Asked before dropping a copy. A yes is a promise: the peer has the whole content and will keep it. */
  keeps: [struct({ store, files: list(file, MAX_ASKED) }), answers],
  /** For `bbfs wait`: whether the peer has work in hand, and its heads. */
  probe: [struct<object>({}), struct({ busy: bool, stores: list(storeHeads, MAX_STORES) })],
  /** Each side proves that it knows a code before anything else is said. */
  proveCode: [struct({ proof: hashCodec }), struct({ verdict, proof: optional(hashCodec) })],
  redeem: [
    struct({ proof: hashCodec, certificate: certificateCodec }),
    struct({
      verdict,
      certificate,
      chain: optional(chainCodec),
      share: optional(struct({ store, name: nameCodec })),
      /** The member log of the store that the guest joins, so that nobody can show the guest an older one. */
      entries: optional(entries),
    }),
  ],
  /** The signature is of the link's binding, by a recovery key. */
  recover: [
    struct({ key: deviceIdCodec, signature: hex(SIGNATURE_BYTES) }),
    struct({ certificates: optional(struct({ key: certificateCodec, server: certificateCodec, entries })) }),
  ],
  /** A page of the entries of a member log that come after those that are `known`, less the first `skip` of them. */
  entries: [struct({ store, known: heads, skip: optional(uint()) }), struct({ entries })],
  /**
   * A page of the replaced versions that the peer lists. It answers only if it has these heads. `next` is the `after`
   * of the next page. The peer's history is whole since a time, which may be 0. The rest has expired, or it is still
   * `fetching` that. It sends no records unless that time is `before` the one given.
   */
  history: [
    struct({ store, heads, after: pastKey, before: optional(timeCodec) }),
    struct({
      records: list(objectRecordCodec, MAX_HISTORY_RECORDS),
      next: pastKey,
      wholeSince: timeCodec,
      fetching: bool,
    }),
  ],
  /** A commit that a pull does not bring, because the asker has another with the same number, or else a snapshot that covers it. */
  commit: [struct({ store, id: hashCodec }), struct({ commit: optional(signedCommitCodec), snapshot })],
  /** The envelopes of these commits, and of earlier ones above the knowledge vector. See cut-proofs.ts. */
  envelopes: [
    struct({ store, ids: heads, knowledge }),
    struct({ envelopes: list(bytes(MAX_ENVELOPE_BYTES), MAX_PULLED) }),
  ],
} as const

/** What a struct's codec carries. A field that may be undefined may also be left out. */
type Fields<Struct> = Struct extends Codec<infer Value> ? Partial<Value> & Pick<Value, Needed<Value>> : never
type Needed<Value> = { [Key in keyof Value]: undefined extends Value[Key] ? never : Key }[keyof Value]
type Tagged<ByType> = { [Type in keyof ByType]: { readonly type: Type } & ByType[Type] }[keyof ByType]

export type Requests = {
  [Type in keyof typeof REQUESTS]: [Fields<(typeof REQUESTS)[Type][0]>, Fields<(typeof REQUESTS)[Type][1]>]
}
export type Notice = Tagged<{ [Type in keyof typeof NOTICES]: Fields<(typeof NOTICES)[Type]> }>
export type Query = Tagged<{ [Type in keyof Requests]: Requests[Type][0] }>
export type Answer = Tagged<{ [Type in keyof Requests]: Requests[Type][1] }>

export type Message =
  | { readonly type: 'notice'; readonly notice: Notice }
  | { readonly type: 'request'; readonly id: number; readonly query: Query }
  /** No answer: the request could not be served just now. */
  | { readonly type: 'reply'; readonly id: number; readonly answer?: Answer }

/** The codec of any query (side 0) or of any answer (side 1). */
function unionOf<Union extends Query | Answer>(side: 0 | 1): Codec<Union> {
  const variants = Object.entries(REQUESTS).map(([type, sides]) => [type, sides[side]])
  return union<Union>(Object.fromEntries(variants) as never)
}

export const messageCodec = union<Message>({
  notice: struct({ notice: union<Notice>(NOTICES) }),
  request: struct({ id: uint(), query: unionOf<Query>(0) }),
  reply: struct({ id: uint(), answer: optional(unionOf<Answer>(1)) }),
})

/** The version comes first, in one byte, in every release. */
export const frameCodec = struct({ version: uint(0xfc), messages: list(messageCodec, MESSAGES_PER_FRAME) })
