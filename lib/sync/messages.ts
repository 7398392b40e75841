/**
 * The messages of the sync protocol. A frame is the protocol's version and a list of messages. Names are not sent:
 * a message's type and fields are told by their order in the codecs below, so that order must never change.
 */
import { bool, bytes, checked, hex, list, oneOf, optional, struct, uint, union } from '../base/codec.js'
import { signedSnapshotCodec, type SignedSnapshot } from '../log/snapshot.js'
import {
  knowledgeCodec,
  MAX_BODY_BYTES,
  signedCommitCodec,
  type KnowledgeVector,
  type SignedCommit,
} from '../log/commit.js'
import { signedReportCodec, type SignedReport } from '../log/report.js'
import { certificateCodec, chainCodec, type Certificate, type Endorsement } from '../members/certificates.js'
import { MAX_FILTER_BYTES } from '../model/bloom.js'
import { MAX_CHUNK_BYTES, type Content } from '../model/content.js'
import type { DeviceId, Hash, Name, ObjectId, StoreId } from '../model/ids.js'
import {
  contentCodec,
  deviceIdCodec,
  dotsCodec,
  hashCodec,
  nameCodec,
  objectIdCodec,
  storeIdCodec,
} from '../model/records.js'
import { SIGNATURE_BYTES } from '../model/signatures.js'
import type { Dot } from '../model/version-vector.js'

export const PROTOCOL_VERSION = 3
export const MAX_WANTED = 128
export const MAX_REPLY_BYTES = 4 * 1024 * 1024
export const MAX_ASKED = 4096
export const MAX_PULLED = 1024
/** A device's tag is the start of its id. */
export const DEVICE_TAG_DIGITS = 12
export const MAX_TAGS = 4096
const MAX_HEADS = 4096
const MAX_STORES = 4096
const MAX_MESSAGES = 4096

export type Chunks = readonly (Buffer | undefined)[]

export interface StoreHeads {
  readonly store: StoreId
  readonly heads: readonly Hash[]
}

/** The content of one version of a file. */
export interface FileContent {
  readonly object: ObjectId
  readonly content: Content
  /** The asker has it as a replaced or deleted version, so a copy that will expire with history is enough. */
  readonly past?: boolean
}

/** The state of an invitation's code. */
export type Verdict = 'open' | 'used' | 'expired' | 'unknown' | 'withdrawn'

/** Messages that need no reply. */
export type Notice =
  /** The certificate is withheld from a device that is not known to share a store. */
  | { readonly type: 'hello'; readonly certificate?: Certificate }
  | ({ readonly type: 'heads' } & StoreHeads)
  | { readonly type: 'push'; readonly store: StoreId; readonly commit: SignedCommit }
  /** A Bloom filter of the objects whose content the sender has newly gained. See collector/announcer.ts. */
  | ({
      readonly type: 'set'
      readonly filter: Buffer
      readonly count: number
      readonly upTo: number
    } & StoreHeads)
  | { readonly type: 'set taken'; readonly store: StoreId; readonly upTo: number }
  /** Which reports the sender has. */
  | {
      readonly type: 'reports'
      readonly store: StoreId
      readonly have: readonly { tag: string; revision: number }[]
    }
  /** `sentTo` has the tags of the sender's other peers, to whom the receiver need not pass the report on. */
  | { readonly type: 'report'; readonly report: SignedReport; readonly sentTo: readonly string[] }
  /** A reply is on its way but slow, because of a rate limit or a long check of content. */
  | { readonly type: 'keepAlive' }
  /** The receiver no longer belongs to the store, by these versions of its member list. */
  | {
      readonly type: 'dismissed'
      readonly store: StoreId
      readonly dots: readonly Dot[]
      readonly knowledge?: KnowledgeVector
    }
  /** From a removed owner, who was sent `knowledge`: commits that may overturn the removal. */
  | { readonly type: 'appeal'; readonly store: StoreId; readonly commits: readonly SignedCommit[] }

/** For each request, what it carries and what its reply does. */
export interface Requests {
  /** A snapshot may come in place of commits, unless the asker has `declined` one. */
  pull: [
    { store: StoreId; knowledge: KnowledgeVector; declined: boolean },
    { commits: readonly SignedCommit[]; snapshot?: SignedSnapshot },
  ]
  /** The peer's fullest snapshot. Only its header is sent, and its pages are asked for one by one. */
  snapshot: [{ store: StoreId }, { snapshot?: SignedSnapshot }]
  /** A snapshot that covers `knowledge`, and whose history pages the peer has. */
  history: [{ store: StoreId; knowledge: KnowledgeVector }, { snapshot?: SignedSnapshot }]
  page: [{ store: StoreId; hash: Hash }, { page?: Buffer }]
  /** Asks for chunks. One that the peer lacks is undefined (the paper's NACK). `deflated` replaces `chunks`. */
  want: [{ store: StoreId; hashes: readonly Hash[] }, { chunks: Chunks; deflated?: Buffer }]
  has: [{ store: StoreId; hashes: readonly Hash[] }, { answers: readonly boolean[] }]
  /** Asked before dropping a copy. A yes is a promise: the peer has the whole content and will keep it. */
  keeps: [{ store: StoreId; files: readonly FileContent[] }, { answers: readonly boolean[] }]
  /** For `bbfs wait`: whether the peer has work in hand, and its heads. */
  probe: [object, { busy: boolean; stores: readonly StoreHeads[] }]
  /** The signature is of the link's binding, by a recovery key. */
  recover: [
    { key: DeviceId; signature: string },
    { certificates?: { key: Certificate; server: Certificate } },
  ]
  /** Each side proves that it knows a code before anything else is said. */
  proveCode: [{ proof: Hash }, { verdict: Verdict; proof?: Hash }]
  redeem: [
    { proof: Hash; certificate: Certificate },
    {
      verdict: Verdict
      certificate?: Certificate
      chain?: readonly Endorsement[]
      share?: { store: StoreId; name: Name }
    },
  ]
}

export type Query = { [Type in keyof Requests]: { readonly type: Type } & Requests[Type][0] }[keyof Requests]
export type Answer = { [Type in keyof Requests]: { readonly type: Type } & Requests[Type][1] }[keyof Requests]

export type Message =
  | { readonly type: 'notice'; readonly notice: Notice }
  | { readonly type: 'request'; readonly id: number; readonly query: Query }
  /** No answer: the request could not be served just now. */
  | { readonly type: 'reply'; readonly id: number; readonly answer?: Answer }

export const chunksCodec = list(optional(bytes(MAX_CHUNK_BYTES)), MAX_WANTED)
const store = storeIdCodec
const heads = list(hashCodec, MAX_HEADS)
const answers = struct({ answers: list(bool, MAX_ASKED) })
const verdict = oneOf<Verdict>(['open', 'used', 'expired', 'unknown', 'withdrawn'])
const filter = checked(bytes(MAX_FILTER_BYTES), 'filter', ({ length }) => length > 0)
const knowledge = knowledgeCodec
const tag = hex(DEVICE_TAG_DIGITS / 2)

const notice = union<Notice>({
  hello: struct({ certificate: optional(certificateCodec) }),
  heads: struct({ store, heads }),
  push: struct({ store, commit: signedCommitCodec }),
  set: struct({ store, heads, filter, count: uint(), upTo: uint(2 ** 47) }),
  'set taken': struct({ store, upTo: uint(2 ** 47) }),
  reports: struct({ store, have: list(struct({ tag, revision: uint(2 ** 52) }), MAX_TAGS) }),
  report: struct({ report: signedReportCodec, sentTo: list(tag, MAX_TAGS) }),
  keepAlive: struct({}),
  dismissed: struct({ store, dots: dotsCodec, knowledge: optional(knowledge) }),
  appeal: struct({ store, commits: list(signedCommitCodec, MAX_PULLED) }),
})

const query = union<Query>({
  pull: struct({ store, knowledge, declined: bool }),
  snapshot: struct({ store }),
  page: struct({ store, hash: hashCodec }),
  want: struct({ store, hashes: list(hashCodec, MAX_WANTED) }),
  has: struct({ store, hashes: list(hashCodec, MAX_ASKED) }),
  keeps: struct({
    store,
    files: list(struct({ object: objectIdCodec, content: contentCodec, past: optional(bool) }), MAX_ASKED),
  }),
  probe: struct({}),
  proveCode: struct({ proof: hashCodec }),
  redeem: struct({ proof: hashCodec, certificate: certificateCodec }),
  recover: struct({ key: deviceIdCodec, signature: hex(SIGNATURE_BYTES) }),
  history: struct({ store, knowledge }),
})

const answer = union<Answer>({
  pull: struct({ commits: list(signedCommitCodec, MAX_PULLED), snapshot: optional(signedSnapshotCodec) }),
  snapshot: struct({ snapshot: optional(signedSnapshotCodec) }),
  page: struct({ page: optional(bytes(MAX_BODY_BYTES)) }),
  want: struct({ chunks: chunksCodec, deflated: optional(bytes(MAX_REPLY_BYTES)) }),
  has: answers,
  keeps: answers,
  probe: struct({ busy: bool, stores: list(struct({ store, heads }), MAX_STORES) }),
  proveCode: struct({ verdict, proof: optional(hashCodec) }),
  redeem: struct({
    verdict,
    certificate: optional(certificateCodec),
    chain: optional(chainCodec),
    share: optional(struct({ store, name: nameCodec })),
  }),
  recover: struct({ certificates: optional(struct({ key: certificateCodec, server: certificateCodec })) }),
  history: struct({ snapshot: optional(signedSnapshotCodec) }),
})

export const messageCodec = union<Message>({
  notice: struct({ notice }),
  request: struct({ id: uint(), query }),
  reply: struct({ id: uint(), answer: optional(answer) }),
})

/** The version comes first, in one byte, in every release. */
export const frameCodec = struct({ version: uint(0xfc), messages: list(messageCodec, MAX_MESSAGES) })
export const MESSAGES_PER_FRAME = MAX_MESSAGES
