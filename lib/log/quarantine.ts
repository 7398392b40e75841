import type { Access } from '../members/access.js'
import type { Certificate } from '../members/certificates.js'
import type { Hash } from '../model/ids.js'
import { originOf, predecessorsOf, type Commit, type KnowledgeVector, type Writer } from './commit.js'

export interface Parked {
  readonly id: Hash
  readonly parents: readonly Hash[]
  readonly certificate: Certificate
  readonly access: Access
  /** The commit itself. It is absent if there was no room for it. */
  readonly commit?: Commit
}

const MAX_BYTES = 32 * 1024 * 1024
/**
 * The limit on ids, of commits and their parents. It bounds the memory taken by commits whose bodies did not fit.
 */
const MAX_IDS = 400_000

/**
 * Holds commits, for the length of one pull, whose authors have since lost the right to write. Such a commit is
 * taken only if a present writer has built on it, which is called vouching for it. That writer's commit comes
 * later in the pull, so these must wait.
 */
export class Quarantine {
  private readonly parked = new Map<Hash, Parked>()
  private readonly latest = new Map<Writer, Parked>()
  private vouched = new Set<Hash>()
  private bytes = 0
  private ids = 0

  get(id: Hash): Parked | undefined {
    return this.parked.get(id)
  }

  sequenceOf(writer: Writer): number {
    const latest = this.latest.get(writer)
    return latest ? originOf(latest.id).sequence : 0
  }

  certificateOf(writer: Writer): Certificate | undefined {
    return this.latest.get(writer)?.certificate
  }

  /** Adds the parked commits to a knowledge vector, so that the peer sends what comes after them. */
  raise(knowledge: KnowledgeVector): KnowledgeVector {
    const all = new Map(knowledge.map(({ writer, sequence }) => [writer, sequence]))
    for (const writer of this.latest.keys())
      all.set(writer, Math.max(this.sequenceOf(writer), all.get(writer) ?? 0))
    return [...all].map(([writer, sequence]) => ({ writer, sequence }))
  }

  /** Returns false if the quarantine is full. */
  park(commit: Commit, certificate: Certificate, access: Access): boolean {
    const { id, parents, writer } = commit
    if ((this.ids += 1 + parents.length) > MAX_IDS) return false
    const fits = this.bytes + sizeOf(commit) <= MAX_BYTES
    if (fits) this.bytes += sizeOf(commit)
    const parked = { id, parents, certificate, access, commit: fits ? commit : undefined }
    this.parked.set(id, parked)
    this.latest.set(writer, parked)
    return true
  }

  release({ id, parents, commit }: Parked): void {
    this.parked.delete(id)
    this.ids -= 1 + parents.length
    if (commit) this.bytes -= sizeOf(commit)
  }

  /** The parked commits that `commit` builds on, each after its parents. */
  ancestorsOf(commit: Commit): Parked[] {
    if (this.parked.size === 0) return []
    const found = new Set(predecessorsOf(commit))
    for (const id of found) for (const parent of this.parked.get(id)?.parents ?? []) found.add(parent)
    return [...this.parked.values()].filter(({ id }) => found.has(id))
  }

  /**
   * A writer has built on commits whose bodies did not fit. This empties the quarantine, so that the pull brings
   * them again, and this time they are taken as they come.
   */
  vouchFor(commits: readonly Parked[]): void {
    this.vouched = new Set(commits.map(({ id }) => id))
    this.parked.clear()
    this.latest.clear()
    this.bytes = this.ids = 0
  }

  isVouchedFor(id: Hash): boolean {
    return this.vouched.has(id)
  }
}

function sizeOf({ signed }: Commit): number {
  return signed.envelope.length + signed.body.length + 1024
}
