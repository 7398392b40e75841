/** What a commit can carry. Whether its author may write at all is for the member log to say. */
import { kindOf, type StoreId } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { Access } from './access.js'
import type { Certificate } from './certificates.js'

/** Introduces a device. In a root store, `store` says which shared store can be had from it. */
export interface Introduction {
  readonly certificate: Certificate
  readonly store?: StoreId
}

/** Commits that are older than the member log may hold these. They have no effect. */
export type RetiredRecord = { [Type in Retired]: { readonly type: Type } }[Retired]
type Retired = 'found' | 'member' | 'revoke' | 'enroll'

export type AccessRecord = ({ readonly type: 'certificate' } & Introduction) | RetiredRecord
export type StoreRecord = ObjectRecord | AccessRecord

export function isAccessRecord(record: StoreRecord): record is AccessRecord {
  return !('object' in record)
}

/** Shares do not nest, so a shared store takes no anchor. */
export function fitsStore({ founding }: Access, records: readonly StoreRecord[]): boolean {
  return !founding || records.every((it) => isAccessRecord(it) || kindOf(it.object) !== 'anchor')
}
