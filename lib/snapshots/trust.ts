import { ProtocolError } from '../base/errors.js'
import { verifySnapshot, type Snapshot } from '../log/snapshot.js'
import { hasArrived, ROOT_STORE, type Store } from '../log/stores.js'
import { isVouchedSnapshot, outranksOwners, provesAuthor } from '../log/succession.js'
import { joinAccess, NO_ACCESS, roleIn, storeIdOf } from '../members/access.js'
import type { Certificate } from '../members/certificates.js'
import type { Uses } from '../tree/replica.js'

type Parts = Uses<'identity' | 'stores'>

/** Throws if a snapshot from a peer is forged or is of another store. */
export function requireGenuine(store: Store, snapshot: Snapshot): void {
  if (snapshot.store !== store.id) throw new ProtocolError('a snapshot belongs to another store')
  verifySnapshot(snapshot)
}

/**
 * Whether a genuine snapshot counts. It does if its author is an owner by the member list that is known here.
 * That list may be old or absent, so an author who is an owner by the snapshot's own list will also do, on the
 * word of whoever brings it or on what is known of the author.
 */
export function isTrusted(
  replica: Parts,
  { number }: Store,
  snapshot: Snapshot,
  bringer: Certificate,
): boolean {
  const { author, states } = snapshot
  const store = replica.stores.get(number)
  if (!store) return false
  const { id, access: known } = store
  const stated = states.reduce(joinAccess, NO_ACCESS)
  if (stated.founding && storeIdOf(stated.founding) !== id) return false
  if (roleIn(known, id, author) === 'owner') return true
  if (roleIn(stated, id, author) !== 'owner') return false
  // A sibling may still hold the very commits that this device has just let go of.
  if (bringer.user.id === replica.identity.user.id)
    return !hasArrived(store) || roleIn(joinAccess(stated, known), id, author) === 'owner'
  return (
    speaksForMembers(replica, store, bringer) ||
    isVouchedSnapshot(known, id, author, bringer) ||
    outranksOwners(known, stated, author) ||
    provesAuthor(known, snapshot)
  )
}

/**
 * An owner does. Until the store has arrived, so does whoever it is being fetched from on trust: the inviter or the
 * user's Team Server. After that, a server could name itself an owner.
 */
function speaksForMembers({ stores }: Parts, store: Store, certificate: Certificate): boolean {
  if (stores.roleOf(store, certificate) === 'owner') return true
  const isOwnServer = store.number !== ROOT_STORE && !!stores.roleOf(stores.root, certificate)
  return !hasArrived(store) && (isOwnServer || !stores.isMember(store, certificate))
}
