/** The encoding of all that a commit can carry. */
import { ROLES, type AccessRecord, type Membership } from './access.js'
import { cardCodec, labelCodec, MAX_CHAIN_LENGTH, userIdCodec } from './cards.js'
import { bool, checked, hex, list, oneOf, optional, struct, uint, union } from './codec.js'
import {
  deviceIdCodec,
  fitsItsObject,
  objectIdCodec,
  objectRecordVariants,
  storeIdCodec,
  versionCodec,
  type ObjectRecord,
} from './records.js'

export type StoreRecord = ObjectRecord | AccessRecord

export const NONCE_BYTES = 16

const user = userIdCodec
const membership = struct<Membership>({ role: oneOf(ROLES), name: labelCodec, seniority: optional(uint()) })

export const recordCodec = checked(
  union<StoreRecord>({
    ...objectRecordVariants,
    found: struct({ founder: user, nonce: hex(NONCE_BYTES), folder: objectIdCodec }),
    member: struct({ user, version: versionCodec(membership) }),
    revoke: struct({ user, device: deviceIdCodec, spared: list(deviceIdCodec, MAX_CHAIN_LENGTH * 16) }),
    enroll: struct({ user, server: user, version: versionCodec(bool) }),
    card: struct({ card: cardCodec, store: optional(storeIdCodec) }),
  }),
  'record',
  (record) => !('object' in record) || fitsItsObject(record),
)
