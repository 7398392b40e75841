/** Finds the commits on this device that the other members of a store will never take. */
import { originOf, recordsIn, type Commit } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { isRevoked, joinAccess, registerIn, roleIn, writes, type Access } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { isPersonalCommit } from '../../members/rights.js'
import type { Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'

type Parts = Uses<'identity' | 'log' | 'accessLog'>

export interface Refused {
  readonly commits: readonly Commit[]
  /** True if there are more, which a snapshot has replaced. */
  readonly beyondLog: boolean
  /** The member list without the refused commits. */
  readonly access: Access
  /** The commits that stand as resignations. By that list, their authors can no longer write. */
  readonly resignations: readonly Hash[]
}

/**
 * Whether a commit's author may write now. It goes by the id alone, so it works for a commit that is no longer
 * stored.
 */
export function isByWriter({ log }: Parts, store: Store, id: Hash): boolean {
  const certificate = log.certificateOf(store, originOf(id).writer)
  return !!certificate && writes(roleIn(store.access, store.id, certificate))
}

/** A commit stands if it is by a present writer or is a resignation, or lies beneath one that stands. */
export function findRefused(replica: Parts, store: Store): Refused | undefined {
  const { log, accessLog, identity } = replica
  const [kept, doubtful] = [new Set<Hash>(), new Set(log.heads(store))]
  const [commits, firm, resignations] = [[] as Commit[], [] as Hash[], [] as Hash[]]
  let tainted = !!store.forbidden
  const isSound = (id: Hash): boolean => {
    const certificate = log.certificateOf(store, originOf(id).writer)
    return (
      isByWriter(replica, store, id) && !(tainted && certificate && deviceOf(certificate) === identity.device)
    )
  }
  for (const commit of log.newestFirst(store)) {
    if (doubtful.size === 0) break
    const certificate = log.certificateOf(store, commit.writer)
    const isResignation = !!certificate && resigns(replica, store, commit, certificate)
    const stays = kept.has(commit.id) || isSound(commit.id) || isResignation
    if (isResignation) resignations.push(commit.id)
    if (doubtful.delete(commit.id) && stays) firm.push(commit.id)
    // A personal commit needs no writer on top, but it vouches for nothing beneath it.
    if (!stays && !(certificate && isPersonalCommit(store.access, recordsIn(commit), certificate)))
      commits.push(commit)
    for (const parent of commit.parents) (stays ? kept : doubtful).add(parent)
    if (commit.id === store.forbidden) tainted = false
  }
  const gone = [...doubtful].filter((id) => kept.has(id) || isSound(id))
  const beyondLog = gone.length < doubtful.size
  if (commits.length === 0 && !beyondLog) return undefined

  const after = (ids: readonly Hash[]): Access =>
    ids
      .flatMap((id) => accessLog.after(store, id) ?? [])
      .reduce(joinAccess, { ...store.access, members: [], enrolments: [], revocations: [] })
  const access = after([...firm, ...gone])
  if (roleIn(access, store.id, identity.certificate)) return { commits, beyondLog, access, resignations }
  if (!roleIn(store.access, store.id, identity.certificate)) return undefined
  // Nothing stands, as after owners have ousted each other. A list without this device would shut out every peer.
  const others = [...commits.map(({ id }) => id), ...doubtful].filter(
    (id) => log.certificateOf(store, originOf(id).writer)?.user.id !== identity.user.id,
  )
  const fallback = others.map((id) => after([id])).find((it) => roleIn(it, store.id, identity.certificate))
  return fallback && { commits, beyondLog, access: fallback, resignations }
}

/** Whether the commit holds its author's own giving up of the right to write, and nobody took it away besides. */
function resigns({ accessLog }: Parts, store: Store, commit: Commit, author: Certificate): boolean {
  const { id } = author.user
  const heads = registerIn(store.access.members, id)?.heads ?? []
  const own = recordsIn(commit).flatMap((it) =>
    it.type === 'member' && it.user === id ? it.version.dot : [],
  )
  if (heads.length === 0 || !heads.every(({ dot }) => own.includes(dot))) return false
  const past = accessLog.join(commit.parents.flatMap((parent) => accessLog.after(store, parent) ?? []))
  return writes(roleIn(past, store.id, author)) && !isRevoked(store.access, author)
}
