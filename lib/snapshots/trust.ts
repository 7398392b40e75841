import { ProtocolError } from '../base/errors.js'
import { verifySnapshot, type Snapshot } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import type { Certificate } from '../members/certificates.js'
import type { Uses } from '../tree/replica.js'

/** Throws if a snapshot from a peer is forged or is of another store. */
export function requireGenuine(store: Store, snapshot: Snapshot): void {
  if (snapshot.store !== store.id) throw new ProtocolError('a snapshot belongs to another store')
  verifySnapshot(snapshot)
}

/**
 * Whether a genuine snapshot counts, whoever brings it. It must cover no commit beyond a cut, and its author must be an
 * owner, or have been one whose removal had seen it.
 */
export function isTrusted({ memberLog }: Uses<'memberLog'>, store: Store, snapshot: Snapshot): boolean {
  const { id, author, writers, certificates } = snapshot
  const graph = memberLog.of(store)
  return (
    graph.acceptsSnapshot(id, author) &&
    writers.every(
      (it) => it.sequence <= graph.validUpTo(it.writer, certificates[it.certificate] as Certificate),
    )
  )
}
