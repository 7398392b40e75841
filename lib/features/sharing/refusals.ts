/** Finds the commits on this device that the other members of a store will never take. */
import { originOf, recordsIn, sequencesOf, type Commit, type KnowledgeVector } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { isRevoked, joinAccess, registerIn, roleIn, writes, type Access } from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import { isPersonalCommit } from '../../members/rights.js'
import type { Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'

type Parts = Uses<'identity' | 'log' | 'accessLog'>

export interface Refused {
  /** For each writer that has refused commits, its last one that stands. */
  readonly cut: KnowledgeVector
  /** The refused commits that are still stored. */
  readonly commits: readonly Commit[]
  /** The member list without the refused commits. */
  readonly access: Access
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
  const [commits, firm, unsupported] = [[] as Commit[], [] as Hash[], [] as Commit[]]
  const isSound = (id: Hash): boolean => isByWriter(replica, store, id)
  for (const commit of log.newestFirst(store)) {
    if (doubtful.size === 0) break
    const certificate = log.certificateOf(store, commit.writer)
    const stays =
      kept.has(commit.id) ||
      isSound(commit.id) ||
      (!!certificate && resigns(replica, store, commit, certificate))
    if (doubtful.delete(commit.id) && stays) firm.push(commit.id)
    // A personal commit needs no writer on top, but it vouches for nothing beneath it. It is taken back with the rest,
    // and comes again if it can stand without them.
    if (!stays && !(certificate && isPersonalCommit(store.access, recordsIn(commit), certificate)))
      commits.push(commit)
    if (stays) kept.add(commit.id)
    else unsupported.push(commit)
    for (const parent of commit.parents) (stays ? kept : doubtful).add(parent)
  }
  const gone = [...doubtful].filter((id) => kept.has(id) || isSound(id))
  const beyondLog = gone.length < doubtful.size
  if (commits.length === 0 && !beyondLog) return undefined

  const cut = unsupported.map(({ writer, sequence }) => ({ writer, sequence: sequence - 1 }))
  // Of the commits that a snapshot has replaced, only those that a standing one names are known to stand.
  const standing = sequencesOf([...kept].map(originOf).sort((a, b) => a.sequence - b.sequence))
  for (const { writer } of beyondLog ? log.floor(store) : []) {
    const certificate = log.certificateOf(store, writer)
    if (!certificate || !writes(roleIn(store.access, store.id, certificate)))
      cut.push({ writer, sequence: standing.get(writer) ?? 0 })
  }

  const after = (ids: readonly Hash[]): Access =>
    ids
      .flatMap((id) => accessLog.after(store, id) ?? [])
      .reduce(joinAccess, { ...store.access, members: [], enrolments: [], revocations: [] })
  const access = after([...firm, ...gone])
  if (roleIn(access, store.id, identity.certificate)) return { cut, commits, access }
  if (!roleIn(store.access, store.id, identity.certificate)) return undefined
  // Nothing stands, as after owners have ousted each other. A list without this device would shut out every peer.
  const others = [...commits.map(({ id }) => id), ...doubtful].filter(
    (id) => log.certificateOf(store, originOf(id).writer)?.user.id !== identity.user.id,
  )
  const fallback = others.map((id) => after([id])).find((it) => roleIn(it, store.id, identity.certificate))
  return fallback && { cut, commits, access: fallback }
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
