/** A commit is safe from its author's demotion or removal once another user's writer has taken it. */
import type { Commit, KnowledgeVector, Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { writes } from '../../members/access.js'
import { deviceOf } from '../../members/certificates.js'
import type { Reports } from '../../sync/reports.js'
import type { Replica } from '../../tree/replica.js'

export interface Unaccepted {
  readonly commits: readonly Commit[]
  /** There may be more, which a snapshot has replaced. */
  readonly beyondLog: boolean
}

/** The user's commits that no such writer is known to have, from a link to it or from its report. */
export function findUnaccepted(
  { identity, stores, log }: Replica,
  reports: Reports,
  store: Store,
): Unaccepted {
  const taken = new Map<Writer, number>()
  for (const certificate of identity.others()) {
    if (certificate.user.id === identity.user.id || !writes(stores.roleOf(store, certificate))) continue
    for (const { writer, sequence } of reports.of(store, deviceOf(certificate))?.knowledge ?? [])
      taken.set(writer, Math.max(sequence, taken.get(writer) ?? 0))
  }
  const waits = ({ writer, sequence }: KnowledgeVector[number]): boolean =>
    sequence > (taken.get(writer) ?? 0) && log.certificateOf(store, writer)?.user.id === identity.user.id
  const commits: Commit[] = []
  for (const commit of log.newestFirst(store, log.confirmedUpTo(store)))
    if (waits(commit)) commits.push(commit)
  return { commits, beyondLog: log.floor(store).some(waits) }
}
