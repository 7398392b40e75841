/**
 * If a user is demoted or removed, the other members refuse that user's commits, except those that another owner
 * or editor had taken by then. Such a commit is called accepted.
 */
import type { Vfs } from '../../files/vfs.js'
import type { Commit, KnowledgeVector, Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { writes } from '../../members/access.js'
import { deviceOf } from '../../members/certificates.js'
import type { DeviceId } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { winningPlace } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Reports } from '../../sync/reports.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

export function isOwn({ identity }: Uses<'identity'>, device: DeviceId): boolean {
  return identity.certificateOf(device)?.user.id === identity.user.id
}

/** Whether one of the user's devices wrote this version in its store, or moved it there. */
export function isContribution(replica: Uses<'identity'>, row: Row, { device }: Version<Body>): boolean {
  const place = winningPlace(row.state)
  return isOwn(replica, device) || (!!place?.value.journey && isOwn(replica, place.device))
}

/** Whether all that programs have written in the store has left the outbox. If not, this has it published at once. */
export function isPublished({ outbox }: Uses<'outbox'>, vfs: Vfs, { number }: Store): boolean {
  const pending = [...vfs.edits.pending].filter((node) => vfs.nodes.rowOf(node)?.store === number)
  for (const node of pending) vfs.publisher.publishIn(node, 0)
  return pending.length === 0 && outbox.isEmpty(number)
}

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
