/** The encoding of all that a commit can carry. */
import {
  bool,
  checked,
  hex,
  list,
  oneOf,
  optional,
  pair,
  struct,
  uint,
  union,
  type Codec,
} from '../base/codec.js'
import { ROLES, type Access, type Founding, type Membership, type Revocation } from '../members/access.js'
import { certificateCodec, labelCodec, MAX_CHAIN_LENGTH, userIdCodec } from '../members/certificates.js'
import type { StoreRecord } from '../members/rights.js'
import {
  deviceIdCodec,
  dotsCodec,
  fitsItsObject,
  objectIdCodec,
  objectRecordVariants,
  storeIdCodec,
  versionCodec,
} from '../model/records.js'
import type { Register } from '../model/register.js'

export const NONCE_BYTES = 16
const MAX_REGISTERS = 65_536

const user = userIdCodec
const membership = struct<Membership>({ role: oneOf(ROLES), name: labelCodec, seniority: optional(uint()) })

const founding = struct<Founding>({ founder: user, nonce: hex(NONCE_BYTES), folder: objectIdCodec })
const revocation = struct<Revocation>({
  user,
  device: deviceIdCodec,
  spared: list(deviceIdCodec, MAX_CHAIN_LENGTH * 16),
})

function registers<Value>(
  keyBytes: number,
  value: Codec<Value>,
): Codec<readonly (readonly [string, Register<Value>])[]> {
  const register = struct<Register<Value>>({
    heads: list(versionCodec(value), MAX_REGISTERS),
    replaced: dotsCodec,
  })
  return list(pair(hex(keyBytes), register), MAX_REGISTERS)
}

export const accessCodec = struct<Access>({
  founding: optional(founding),
  members: registers(32, membership),
  enrolments: registers(64, bool),
  revocations: list(revocation, MAX_REGISTERS),
})

export const recordCodec = checked(
  union<StoreRecord>({
    ...objectRecordVariants,
    found: founding,
    member: struct({ user, version: versionCodec(membership) }),
    revoke: revocation,
    enroll: struct({ user, server: user, version: versionCodec(bool) }),
    certificate: struct({ certificate: certificateCodec, store: optional(storeIdCodec) }),
  }),
  'record',
  (record) => !('object' in record) || fitsItsObject(record),
)
