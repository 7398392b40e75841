import { ProtocolError } from '../base/errors.js'
import { verifySnapshot, type Snapshot, type WriterSummary } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { writes } from '../members/access.js'
import type { Certificate } from '../members/certificates.js'
import type { Uses } from '../tree/replica.js'

type Parts = Uses<'stores' | 'memberLog'>

/** Throws if a snapshot from a peer is forged or is of another store. */
export function requireGenuine(store: Store, snapshot: Snapshot): void {
  if (snapshot.store !== store.id) throw new ProtocolError('a snapshot belongs to another store')
  verifySnapshot(snapshot)
}

/**
 * Whether a genuine snapshot counts. It must cover no commit beyond a cut, and its author must be an owner, or have been
 * one whose removal had seen it.
 *
 * A former owner's other snapshots may be all that is left of valid commits, which devices dropped before they heard of
 * the change. Such a snapshot is taken from a device that may write, which could have written the same records itself.
 */
export function isTrusted(
  { stores, memberLog }: Parts,
  { number }: Store,
  snapshot: Snapshot,
  bringer: Certificate,
): boolean {
  const { id, author, entry, writers, certificates } = snapshot
  const store = stores.get(number)
  if (!store || !memberLog.has(store, entry)) return false
  const graph = memberLog.of(store)
  const isValid = ({ writer, sequence, certificate }: WriterSummary): boolean =>
    sequence <= graph.validUpTo(writer, certificates[certificate] as Certificate)
  if (!writers.every(isValid)) return false
  if (stores.roleOf(store, author) === 'owner' || graph.hasSeenSnapshot(id, author)) return true
  return writes(stores.roleOf(store, bringer)) && graph.roleAfter(entry ? [entry] : [], author) === 'owner'
}
