/** The encoding of all that a commit can carry. */
import { bool, checked, oneOf, optional, struct, uint, union } from '../base/codec.js'
import { ROLES } from '../members/access.js'
import { certificateCodec, labelCodec, userIdCodec } from '../members/certificates.js'
import { foundingCodec, revocationCodec } from '../members/entries.js'
import type { StoreRecord } from '../members/rights.js'
import { fitsItsObject, objectRecordVariants, storeIdCodec, versionCodec } from '../model/records.js'

const user = userIdCodec
export const membershipCodec = struct({ role: oneOf(ROLES), name: labelCodec, seniority: optional(uint()) })

/** Old commits stay in logs as they were signed, so a reader must be able to get past these records. */
const retiredVariants = {
  found: foundingCodec,
  member: struct({ user, version: versionCodec(membershipCodec) }),
  revoke: revocationCodec,
  enroll: struct({ user, server: user, version: versionCodec(bool) }),
}

export const recordCodec = checked(
  union<StoreRecord>({
    ...objectRecordVariants,
    ...retiredVariants,
    certificate: struct({ certificate: certificateCodec, store: optional(storeIdCodec) }),
  }),
  'record',
  (record) => !('object' in record) || fitsItsObject(record),
)
