/**
 * Only an owner's snapshot is trusted. A device that was away may not know that its author has become an owner,
 * and the commits that would tell it have been deleted. These are the other ways in which it can find out.
 */
import {
  isRevoked,
  membershipOf,
  membersOf,
  registerIn,
  roleIn,
  writes,
  type Access,
} from '../members/access.js'
import { deviceOf, type Certificate } from '../members/certificates.js'
import type { StoreRecord } from '../members/rights.js'
import type { StoreId, UserId } from '../model/ids.js'
import { covers } from '../model/version-vector.js'
import { readCommit, recordsIn } from './commit.js'
import type { Snapshot } from './snapshot.js'

export function appoints(record: StoreRecord): record is Extract<StoreRecord, { type: 'member' }> {
  return record.type === 'member' && record.version.value.role === 'owner'
}

/** Whether signed appointments lead from an owner in `known` to the author of a verified snapshot. */
export function provesAuthor(
  known: Access,
  { store, author, appointments, writers, certificates }: Snapshot,
): boolean {
  const certificateOf = new Map(writers.map(({ writer, certificate }) => [writer, certificates[certificate]]))
  const appointed = new Map<UserId, UserId[]>()
  for (const commit of appointments.map(readCommit)) {
    const certificate = certificateOf.get(commit.writer)
    if (
      !certificate ||
      deviceOf(certificate) !== commit.author ||
      commit.store !== store ||
      isRevoked(known, certificate)
    )
      continue
    const users = recordsIn(commit)
      .filter(appoints)
      .filter(({ user, version }) => !covers(registerIn(known.members, user)?.replaced ?? [], version.dot))
      .map(({ user }) => user)
    appointed.set(certificate.user.id, [...(appointed.get(certificate.user.id) ?? []), ...users])
  }
  const owners = new Set(membersOf(known).flatMap(({ id, role }) => (role === 'owner' ? id : [])))
  for (const owner of owners) for (const user of appointed.get(owner) ?? []) owners.add(user)
  return owners.has(author.user.id) && !isRevoked(known, author)
}

/**
 * Two owners removed each other, and this device heard only the junior's side. Returns whether the author is
 * senior to every owner in `known`, and none of them is an owner in the author's list, `stated`.
 */
export function outranksOwners(known: Access, stated: Access, author: Certificate): boolean {
  const seniorityOf = (user: UserId): number => membershipOf(known, user)?.seniority ?? Infinity
  const ousted = (user: UserId): boolean =>
    seniorityOf(author.user.id) < seniorityOf(user) &&
    !membersOf(stated).some(({ id, role }) => id === user && role === 'owner')
  const owners = membersOf(known).filter(({ role }) => role === 'owner')
  return owners.length > 0 && owners.every(({ id }) => ousted(id)) && !isRevoked(known, author)
}

/**
 * A former owner's work may survive only in their snapshot. The snapshot is then judged as their commits would
 * be: it is taken if they may still write, or if the peer that brings it may.
 */
export function isVouchedSnapshot(
  known: Access,
  store: StoreId,
  author: Certificate,
  bringer: Certificate,
): boolean {
  const owned = membershipOf(known, author.user.id)?.seniority !== undefined && !isRevoked(known, author)
  return owned && [author, bringer].some((certificate) => writes(roleIn(known, store, certificate)))
}

export function oustsOwner(record: StoreRecord): record is Extract<StoreRecord, { type: 'member' }> {
  return (
    record.type === 'member' &&
    record.version.value.role !== 'owner' &&
    record.version.value.seniority !== undefined
  )
}
