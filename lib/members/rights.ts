/** The rules that say which records a commit's author may write. */
import { kindOf, type StoreId, type UserId } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import { compare } from '../model/register.js'
import {
  isRevoked,
  membershipOf,
  membersOf,
  roleIn,
  storeIdOf,
  writes,
  type Access,
  type AccessRecord,
} from './access.js'
import type { Certificate } from './certificates.js'

export type StoreRecord = ObjectRecord | AccessRecord

export function isAccessRecord(record: StoreRecord): record is AccessRecord {
  return !('object' in record)
}

/** A record by which users speak only of themselves: any member may write one. */
function isPersonal(record: StoreRecord, author: Certificate): boolean {
  if (!isAccessRecord(record) || record.type === 'found') return false
  return record.type === 'certificate' || record.user === author.user.id
}

/**
 * Whether a commit holds only personal records. Those of a removed device do not count: it could otherwise remove
 * the user's other devices, or enrol a server of its own.
 */
export function isPersonalCommit(now: Access, records: readonly StoreRecord[], author: Certificate): boolean {
  return (
    records.length > 0 && !isRevoked(now, author) && records.every((record) => isPersonal(record, author))
  )
}

export function takesRightsAway(record: StoreRecord): boolean {
  return record.type === 'revoke' || (record.type === 'member' && !writes(record.version.value.role))
}

/**
 * Two owners remove each other at once. One side's list is `now`, and the other's commit leads from `past` to
 * `after`. The lists have no owner in common, so no owner can decide between them. The commit is then taken if
 * its side has the most senior owner.
 */
export function winsDispute(now: Access, past: Access, after: Access): boolean {
  const ownersIn = (access: Access): { id: UserId; seniority: number }[] =>
    membersOf(access)
      .filter(({ role }) => role === 'owner')
      .map(({ id }) => ({ id, seniority: membershipOf(access, id)?.seniority ?? Infinity }))
  const [ours, theirs] = [ownersIn(now), ownersIn(after)]
  const isTheirs = ({ id }: { id: UserId }): boolean => theirs.some((owner) => owner.id === id)
  if (ownersIn(past).every(isTheirs) || ours.some(isTheirs)) return false
  const [senior] = [...ours, ...theirs].sort(
    (a, b) => compare(a.seniority, b.seniority) || compare(a.id, b.id),
  )
  return !!senior && isTheirs(senior)
}

/**
 * Whether the author had the right to write these records, given the commits that they follow. The answer is
 * the same on every device and never changes.
 */
export function wasAllowed(
  past: Access,
  store: StoreId,
  author: Certificate,
  records: readonly StoreRecord[],
): boolean {
  const [first] = records
  const founds = first?.type === 'found' && first.founder === author.user.id && storeIdOf(first) === store
  if (founds && past.founding) return false
  const role = founds ? 'owner' : roleIn(past, store, author)
  const shared = founds || !!past.founding
  if (!role || (records.length === 0 && !writes(role))) return false
  return records.every((record) => {
    switch (record.type) {
      case 'found':
        return founds && record === first
      case 'member': {
        // Seniority is a claim to inherit the store, so only an owner may leave with one.
        const { role: standing, seniority } = record.version.value
        const leaves = isPersonal(record, author) && standing === 'none' && seniority === undefined
        return shared && (role === 'owner' || leaves)
      }
      case 'certificate':
      case 'enroll':
      case 'revoke':
        return isPersonal(record, author)
      default:
        return writes(role) && !(shared && kindOf(record.object) === 'anchor')
    }
  })
}
