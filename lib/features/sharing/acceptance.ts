/**
 * If a user is demoted or removed, the other members refuse that user's commits, except those that another owner
 * or editor had taken by then. Such a commit is called accepted.
 */
import type { Commit, KnowledgeVector, Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { writes } from '../../members/access.js'
import { deviceOf } from '../../members/certificates.js'
import type { Reports } from '../../sync/reports.js'
import type { Uses } from '../../tree/replica.js'

/**
 * This user's commits that are not known to be accepted, either from a connection or from a report. `beyondLog` says
 * that there may be more, which a snapshot has replaced.
 */
export function findUnaccepted(
  { identity, stores, log }: Uses<'identity' | 'stores' | 'log'>,
  reports: Reports,
  store: Store,
): { commits: readonly Commit[]; beyondLog: boolean } {
  const taken = new Map<Writer, number>()
  for (const certificate of identity.others()) {
    if (certificate.user.id === identity.user.id || !writes(stores.roleOf(store, certificate))) continue
    for (const { writer, sequence } of reports.of(store, deviceOf(certificate))?.knowledge ?? [])
      taken.set(writer, Math.max(sequence, taken.get(writer) ?? 0))
  }
  const waits = ({ writer, sequence }: KnowledgeVector[number]): boolean =>
    sequence > (taken.get(writer) ?? 0) && log.certificateOf(store, writer)?.user.id === identity.user.id
  const commits: Commit[] = []
  for (const commit of log.newestFirst(store, log.lengthAt(store, 'confirmed')))
    if (waits(commit)) commits.push(commit)
  return { commits, beyondLog: log.floor(store).some(waits) }
}
