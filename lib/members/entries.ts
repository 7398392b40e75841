/** The entries of a member log: what one can say, and how it is signed. member-graph.ts gives them their effect. */
import {
  bool,
  bytes,
  decode,
  encode,
  hex,
  list,
  oneOf,
  optional,
  struct,
  uint,
  union,
} from '../base/codec.js'
import { ProtocolError } from '../base/errors.js'
import { sha256, type Hash, type StoreId, type UserId } from '../model/ids.js'
import { deviceIdCodec, hashCodec, objectIdCodec, storeIdCodec, timeCodec } from '../model/records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from '../model/signatures.js'
import {
  ROLES,
  storeIdOf,
  type Access,
  type Enrolment,
  type Founding,
  type Listed,
  type Revocation,
  type Standing,
} from './access.js'
import {
  certificateCodec,
  deviceOf,
  isGenuine,
  labelCodec,
  MAX_CHAIN_LENGTH,
  userIdCodec,
  type Certificate,
} from './certificates.js'

export const NONCE_BYTES = 16
export const WRITER_BYTES = 12
export const MAX_ENTRY_PARENTS = 4096
const MAX_ENTRY_BYTES = 2 * 1024 * 1024
const MAX_ITEMS = 65_536

export type Change =
  /** Begins a log with a whole list. A log has several such entries if owners began it apart, after an upgrade. */
  | { readonly type: 'open'; readonly list: Access }
  | { readonly type: 'member'; readonly user: UserId; readonly name: string; readonly role: Standing }
  /** An owner has seen that `user` left or stepped down by `entry`, which makes that as final as a removal. */
  | { readonly type: 'confirm'; readonly user: UserId; readonly entry: Hash }
  /** These two concern the signer's own user. */
  | ({ readonly type: 'revoke' } & Omit<Revocation, 'user'>)
  | ({ readonly type: 'enroll' } & Omit<Enrolment, 'user'>)

/** What an entry that takes rights away had seen of the work of those who lose them. That work stays valid. */
export interface Cut {
  /** The last commit of each of their writers. */
  readonly commits: readonly { readonly writer: string; readonly sequence: number }[]
  /** The ids of those commits, and the heads of the signer's log. They tell the commits from others with their numbers. */
  readonly heads: readonly Hash[]
  readonly snapshots: readonly Hash[]
}

export interface EntryFields {
  readonly store: StoreId
  readonly parents: readonly Hash[]
  readonly author: Certificate
  /** The signer's wall clock, for people to read. */
  readonly time: number
  readonly change: Change
  readonly cut: Cut
  /** The devices that the change lets in, so that the other members can call them. */
  readonly introduces: readonly Certificate[]
}

/** An entry as it is stored and sent. */
export interface SignedEntry {
  readonly fields: Buffer
  readonly signature: string
}

export interface Entry extends EntryFields {
  readonly id: Hash
  readonly signed: SignedEntry
}

export const NO_CUT: Cut = { commits: [], heads: [], snapshots: [] }

const [user, role] = [userIdCodec, oneOf(ROLES)]
const revocation = { device: deviceIdCodec, spared: list(deviceIdCodec, MAX_CHAIN_LENGTH * 16) }
const enrolment = { server: user, active: bool, revision: uint() }

export const foundingCodec = struct<Founding>({
  founder: user,
  nonce: hex(NONCE_BYTES),
  folder: objectIdCodec,
})
export const revocationCodec = struct<Revocation>({ user, ...revocation })

const accessCodec = struct<Access>({
  founding: optional(foundingCodec),
  members: list(struct<Listed>({ id: user, name: labelCodec, role, revision: uint() }), MAX_ITEMS),
  enrolments: list(struct<Enrolment>({ user, ...enrolment }), MAX_ITEMS),
  revocations: list(revocationCodec, MAX_ITEMS),
})

const fieldsCodec = struct<EntryFields>({
  store: storeIdCodec,
  parents: list(hashCodec, MAX_ENTRY_PARENTS),
  author: certificateCodec,
  time: timeCodec,
  change: union<Change>({
    open: struct({ list: accessCodec }),
    member: struct({ user, name: labelCodec, role }),
    confirm: struct({ user, entry: hashCodec }),
    revoke: struct(revocation),
    enroll: struct(enrolment),
  }),
  cut: struct<Cut>({
    commits: list(struct({ writer: hex(WRITER_BYTES), sequence: uint(2 ** 47) }), MAX_ITEMS),
    heads: list(hashCodec, MAX_ITEMS),
    snapshots: list(hashCodec, MAX_ITEMS),
  }),
  introduces: list(certificateCodec, MAX_ITEMS),
})

export const signedEntryCodec = struct<SignedEntry>({
  fields: bytes(MAX_ENTRY_BYTES),
  signature: hex(SIGNATURE_BYTES),
})

export function signEntry(keys: KeyPair, entry: EntryFields): Entry {
  const fields = encode(fieldsCodec, entry)
  return readEntry({ fields, signature: keys.sign('member entry', fields) })
}

/** Does not check the signature; `verifyEntry` does. */
export function readEntry({ fields, signature }: SignedEntry): Entry {
  // The copy keeps a stored entry from holding on to the whole network frame that it came in.
  const signed = { fields: Buffer.from(fields), signature }
  return { ...decode(fieldsCodec, fields), id: sha256(fields), signed }
}

export function verifyEntry(entry: Entry, store: StoreId): void {
  const { author, signed, change, parents, introduces } = entry
  const founding = change.type === 'open' ? change.list.founding : undefined
  if (entry.store !== store || (founding && storeIdOf(founding) !== store))
    throw new ProtocolError('a member entry belongs to another store')
  if (change.type === 'open' && parents.length > 0)
    throw new ProtocolError('a member log is opened in the middle')
  const isSigned = verify(deviceOf(author), 'member entry', signed.fields, signed.signature)
  if (!isSigned || ![author, ...introduces].every(isGenuine))
    throw new ProtocolError('a member entry does not match its signature')
}
