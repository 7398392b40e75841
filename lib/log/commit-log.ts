import { scan, sortable, type Database, type Table } from '../db/database.js'
import type { Certificate } from '../members/certificates.js'
import type { DeviceId, Hash } from '../model/ids.js'
import {
  copyOfCommit,
  countMissing,
  MAX_PARENTS,
  originOf,
  predecessorsOf,
  readCommit,
  sequencesOf,
  verifyCommit,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
  type Writer,
} from './commit.js'
import { CoveredCommits } from './covered-commits.js'
import { certificateLayout } from './identity.js'
import { deleteSome, storeKey } from './keys.js'
import type { Store } from './stores.js'
import { coveredBy, markOfId, MAX_COVERED_RIVALS, type Coverage } from './trails.js'

const ID_DIGITS = 64

interface Tip {
  /** The commits that no other follows: Bitbox's P_U. */
  readonly heads: readonly Hash[]
  /** The last position in use. Commits get positions as they arrive, which puts each after its parents. */
  readonly length: number
  /** Commits that others here follow, and that were not valid. If one becomes valid and arrives, it is no head. */
  readonly missing?: readonly Hash[]
}

/**
 * `sent`: a commit went to a peer. `confirmed`: a device of another owner or editor was seen to have the whole log.
 * `held by`: that device was. `asked`: a leaving began to ask for receipts.
 */
type Milestone = 'sent' | 'confirmed' | 'asked' | `held by ${DeviceId}`

/** What is remembered of a writer even after its commits have been deleted. */
export interface WriterFacts {
  /** The certificate that came with its first commit. Its device may have signed another since. */
  readonly certificate: Certificate
}

/**
 * The commits of each store. Old commits are deleted once a snapshot covers them, and still count as known.
 * If a writer has used a number twice, both commits are kept. The one that came later is called a rival.
 */
export class CommitLog {
  readonly covered: CoveredCommits
  private readonly commits: Table<SignedCommit>
  private readonly byWriter: Table<number>
  private readonly rivals: Table<number>
  private readonly writers: Table<WriterFacts>
  private readonly known: Table<number>
  /** For each writer, the last commit that is known but no longer stored. */
  private readonly gone: Table<number>
  private readonly last: Table<Hash>
  private readonly tips: Table<Tip>
  private readonly milestones: Table<number>

  constructor(database: Database) {
    this.commits = database.table('commits')
    this.byWriter = database.table('commits by writer')
    this.rivals = database.table('rival commits')
    this.last = database.table('last commits')
    this.writers = database.table('writers', certificateLayout<WriterFacts>())
    this.known = database.table('knowledge')
    this.gone = database.table('commits gone')
    this.tips = database.table('tips')
    this.milestones = database.table('log marks')
    this.covered = new CoveredCommits(database)
  }

  heads(store: Store): readonly Hash[] {
    return this.tip(store).heads
  }

  length(store: Store): number {
    return this.tip(store).length
  }

  /** A commit that is no longer stored is known by its number, and for a while by a part of its id. */
  has(store: Store, id: Hash): boolean {
    const { writer, sequence } = originOf(id)
    return sequence > 0 && sequence <= this.sequenceOf(store, writer) && !this.lacksRival(store, id)
  }

  /** Whether to ask for this commit by its id. Where a snapshot covers its number, the snapshot's trail decides. */
  lacksRival(store: Store, id: Hash): boolean {
    const { writer, sequence } = originOf(id)
    if (sequence > (this.gone.get(storeKey(store.log) + writer) ?? 0)) return this.contradicts(store, id)
    return this.covered.omit(store, id) && !this.heads(store).includes(id) && !this.get(store, id)
  }

  /** Whether this commit is not here, but another with its writer and number is. No knowledge vector shows that. */
  contradicts(store: Store, id: Hash): boolean {
    if (this.heads(store).includes(id)) return false
    const prefix = storeKey(store.log)
    const origin = originOf(id)
    const position = this.positionOf(store, origin)
    if (!position || origin.sequence <= (this.gone.get(prefix + origin.writer) ?? 0)) return false
    if (this.lastOf(store, origin.writer) === id || this.rivals.get(rivalKey(store, id))) return false
    try {
      const first = this.at(store, position)
      if (!first || first.id === id) return false
      verifyCommit(first)
      return true
    } catch {
      // A damaged commit proves no fork. It is left to `fsck`.
      return false
    }
  }

  /** The id of the first commit that came with that number. Undefined if it is gone or cannot be read. */
  idOf(store: Store, origin: KnowledgeVector[number]): Hash | undefined {
    const last = this.lastOf(store, origin.writer)
    if (last && originOf(last).sequence === origin.sequence) return last
    try {
      return this.at(store, this.positionOf(store, origin))?.id
    } catch {
      return undefined
    }
  }

  /** The id of the writer's commit with the highest number, if that was noted. */
  lastOf(store: Store, writer: Writer): Hash | undefined {
    const id = this.last.get(storeKey(store.log) + writer)
    return id && originOf(id).sequence === this.sequenceOf(store, writer) ? id : undefined
  }

  /** For each writer with stored rivals: the first number that it used twice, and how many rivals there are. */
  forkedWriters(store: Store): Map<Writer, { from: number; rivals: number }> {
    const forked = new Map<Writer, { from: number; rivals: number }>()
    for (const { writer, sequence } of this.rivalsIn(store)) {
      const { from = sequence, rivals = 0 } = forked.get(writer) ?? {}
      forked.set(writer, { from, rivals: rivals + 1 })
    }
    return forked
  }

  /** The positions of the stored commits whose numbers were used twice. */
  forkPositions(store: Store): number[] {
    return this.rivalsIn(store).flatMap((rival) => [rival.at, this.positionOf(store, rival) || rival.at])
  }

  /** A writer's stored commits from a number on, on every side of a fork. */
  writtenBy(store: Store, writer: Writer, from: number): Commit[] {
    const prefix = storeKey(store.log) + writer
    return [this.byWriter, this.rivals]
      .flatMap((table) => [...scan(table, prefix, prefix + sortable(from - 1))])
      .flatMap(([, position]) => this.at(store, position) ?? [])
      .filter(({ sequence }) => sequence >= from)
  }

  get(store: Store, id: Hash): Commit | undefined {
    const commit = this.at(store, this.positionOf(store, { ...originOf(id), id }))
    return commit?.id === id ? commit : undefined
  }

  /** The commit at a position. Positions count from 1, in the order of arrival on this device. */
  at(store: Store, position: number): Commit | undefined {
    const signed = this.commits.get(storeKey(store.log) + sortable(position))
    return signed && readCommit(signed)
  }

  /** Returns 0 if the commit is not stored. Without an `id`, it gives the first that came with that number. */
  positionOf(store: Store, { writer, sequence, id }: KnowledgeVector[number] & { id?: Hash }): number {
    const rival = id && this.rivals.get(rivalKey(store, id))
    return rival ?? this.byWriter.get(storeKey(store.log) + writer + sortable(sequence)) ?? 0
  }

  factsOf(store: Store, writer: Writer): WriterFacts | undefined {
    return this.writers.get(storeKey(store.log) + writer)
  }

  certificateOf(store: Store, writer: Writer): Certificate | undefined {
    return this.factsOf(store, writer)?.certificate
  }

  sequenceOf(store: Store, writer: Writer): number {
    return this.known.get(storeKey(store.log) + writer) ?? 0
  }

  knowledge(store: Store): KnowledgeVector {
    return vectorIn(this.known, store)
  }

  /** For each writer, the last commit that is no longer stored. A peer that lacks any such commit needs a snapshot. */
  floor(store: Store): KnowledgeVector {
    return vectorIn(this.gone, store)
  }

  append(store: Store, commit: Commit): void {
    const prefix = storeKey(store.log)
    const { writer, sequence } = commit
    const tip = this.tip(store)
    const length = tip.length + 1
    const followed = predecessorsOf(commit)
    const added = tip.missing?.includes(commit.id) ? [] : [commit.id]
    const heads = [...tip.heads.filter((head) => !followed.includes(head)), ...added].sort()
    const missing = this.missingAmong(store, [...(tip.missing ?? []), ...followed])
    this.commits.put(prefix + sortable(length), copyOfCommit(commit.signed))
    if (!this.factsOf(store, writer))
      this.writers.put(prefix + writer, { certificate: commit.certificate as Certificate })
    if (sequence <= this.sequenceOf(store, writer)) this.rivals.put(rivalKey(store, commit.id), length)
    else {
      this.byWriter.put(prefix + writer + sortable(sequence), length)
      this.last.put(prefix + writer, commit.id)
      this.known.put(prefix + writer, sequence)
    }
    this.tips.put(prefix, { heads, length, missing })
  }

  /** Whether a snapshot covers any commit that is not here, on either side of a fork. */
  lacksPartOf(store: Store, { heads, writers, lastCommits = [] }: Coverage): boolean {
    const named = [...heads, ...lastCommits]
    return countMissing(writers, this.knowledge(store)) > 0 || named.some((id) => this.lacksRival(store, id))
  }

  /** The marks of the rivals that a snapshot of this log would cover. */
  rivalMarks(store: Store): string[] {
    const stored = [...scan(this.rivals, storeKey(store.log))].map(([key]) =>
      markOfId(key.slice(-ID_DIGITS) as Hash),
    )
    return [...new Set([...this.covered.rivalsIn(store), ...stored])].slice(-MAX_COVERED_RIVALS)
  }

  /**
   * Counts as known the commits of a snapshot whose records have been applied. The commits here that are on another side
   * of a fork become rivals, and stay among the heads, so that peers ask for them.
   */
  cover(store: Store, snapshot: Coverage<WriterFacts>): void {
    const { heads: theirHeads, writers, lastCommits = [] } = snapshot
    const prefix = storeKey(store.log)
    const isCovered = coveredBy(snapshot)
    const tip = this.tip(store)
    const ours = tip.heads.filter((head) => !isCovered(head) || theirHeads.includes(head))
    const heads = [...ours, ...theirHeads.filter((head) => !this.has(store, head))].sort()
    const isNews = this.lacksPartOf(store, snapshot)
    for (const { writer, sequence, certificate } of isNews ? writers : []) {
      if (sequence <= (this.gone.get(prefix + writer) ?? 0)) continue
      this.makeRivals(store, writer, Math.min(sequence, this.sequenceOf(store, writer)), isCovered)
      this.gone.put(prefix + writer, sequence)
      if (sequence <= this.sequenceOf(store, writer)) continue
      this.writers.put(prefix + writer, { certificate })
      this.known.put(prefix + writer, sequence)
    }
    for (const id of lastCommits) {
      const { writer, sequence } = originOf(id)
      if (sequence === this.sequenceOf(store, writer) && !this.lastOf(store, writer) && isNews)
        this.last.put(prefix + writer, id)
    }
    this.tips.put(prefix, { ...tip, heads, length: tip.length + 1 })
  }

  /**
   * Forgets a writer's latest commit and its rivals, as if they had never arrived, and returns those that were stored.
   * `isWhole` is false if a snapshot stands in for any. The heads are wrong until `recomputeHeads` is called.
   */
  retractLast(store: Store, writer: Writer): { commits: Commit[]; isWhole: boolean } {
    const prefix = storeKey(store.log)
    const key = prefix + writer
    const sequence = this.sequenceOf(store, writer)
    const commits = this.writtenBy(store, writer, sequence)
    for (const commit of commits) {
      this.commits.delete(prefix + sortable(this.positionOf(store, commit)))
      this.rivals.delete(rivalKey(store, commit.id))
    }
    this.byWriter.delete(key + sortable(sequence))
    const isWhole = (this.gone.get(key) ?? 0) < sequence
    if (sequence === 1) for (const table of [this.known, this.gone, this.writers]) table.delete(key)
    else for (const table of isWhole ? [this.known] : [this.known, this.gone]) table.put(key, sequence - 1)
    return { commits, isWhole }
  }

  /** Works out the heads from the stored commits, and from the snapshots that stand in for the rest. */
  recomputeHeads(store: Store, snapshots: readonly Coverage[]): void {
    const prefix = storeKey(store.log)
    const heads = new Set(snapshots.flatMap((it) => it.heads))
    const named = new Set<Hash>()
    for (const [, signed] of scan(this.commits, prefix)) {
      const commit = readCommit(signed)
      heads.add(commit.id)
      for (const parent of predecessorsOf(commit)) named.add(parent)
    }
    const tests = snapshots.map((it) => ({ heads: it.heads, covers: coveredBy(it) }))
    const isHead = (id: Hash): boolean =>
      !named.has(id) && tests.every((it) => it.heads.includes(id) || !it.covers(id))
    this.tips.put(prefix, {
      heads: [...heads].filter(isHead).sort(),
      length: this.length(store),
      missing: this.missingAmong(store, named),
    })
  }

  /** Deletes some of the oldest commits, up to a position or to one that no snapshot covers. Returns whether to go on. */
  cutSome(store: Store, upTo: number, limit: number): boolean {
    const prefix = storeKey(store.log)
    const first = this.firstPosition(store)
    // Commits can be large, and this is asked often, so it reads no more of them than can be due.
    if (first > upTo) return false
    const oldest = this.commits
      .range({ prefix, limit: Math.min(limit, upTo - first + 1) })
      .filter(([key]) => key <= prefix + sortable(upTo))
    for (const [key, signed] of oldest) {
      const { writer, sequence, id } = readCommit(signed)
      if (this.covered.omit(store, id)) return false
      this.commits.delete(key)
      this.rivals.delete(rivalKey(store, id))
      this.noteGone(prefix + writer, sequence)
    }
    return oldest.length > 0
  }

  /**
   * For repair: stores a peer's copy of a commit at its old position, if that is empty or among the `unsound` ones.
   * Returns whether it did.
   */
  putBack(store: Store, commit: Commit, unsound: readonly number[]): boolean {
    const prefix = storeKey(store.log)
    const position = this.positionOf(store, commit)
    if (!position || (!unsound.includes(position) && this.commits.get(prefix + sortable(position))))
      return false
    this.commits.put(prefix + sortable(position), copyOfCommit(commit.signed))
    return true
  }

  /**
   * For repair: counts the `lost` commits as gone, since a snapshot covers them, and empties the `unsound`
   * positions.
   */
  giveUp(store: Store, lost: KnowledgeVector, unsound: readonly number[]): void {
    const prefix = storeKey(store.log)
    for (const position of unsound) this.commits.delete(prefix + sortable(position))
    for (const { writer, sequence } of lost) this.noteGone(prefix + writer, sequence)
  }

  /**
   * The commits that `theirs` lacks, each after its parents. Yields nothing if some of them are no longer stored.
   * Of the numbers that `theirs` has, it may have only one side of a fork. It then asks for the other by id.
   */
  *above(store: Store, theirs: KnowledgeVector): Generator<SignedCommit> {
    const prefix = storeKey(store.log)
    const have = sequencesOf(theirs)
    if (this.floor(store).some(({ writer, sequence }) => (have.get(writer) ?? 0) < sequence)) return
    const after = (writer: Writer, sequence: number): { writer: Writer; sequence: number; at: number }[] => {
      const at = this.byWriter.get(prefix + writer + sortable(sequence + 1))
      return at === undefined ? [] : [{ writer, sequence: sequence + 1, at }]
    }
    const fronts = this.knowledge(store).flatMap(({ writer }) => after(writer, have.get(writer) ?? 0))
    const rivals = this.rivalsIn(store)
      .filter(({ writer, sequence }) => sequence > (have.get(writer) ?? 0))
      .sort((a, b) => b.at - a.at)
    for (;;) {
      const next = fronts.sort((a, b) => b.at - a.at).pop()
      for (let rival; (rival = rivals.at(-1)) && rival.at < (next?.at ?? Infinity); rivals.pop())
        yield* [this.commits.get(prefix + sortable(rival.at)) ?? []].flat()
      if (!next) return
      yield this.commits.get(prefix + sortable(next.at)) as SignedCommit
      fronts.push(...after(next.writer, next.sequence))
    }
  }

  *newestFirst(store: Store, downTo = 0): Generator<Commit> {
    const first = this.firstPosition(store)
    for (let position = this.length(store); position > downTo && position >= first; position--) {
      const commit = this.at(store, position)
      if (commit) yield commit
    }
  }

  /** The length that the log had when a milestone was last noted. */
  lengthAt(store: Store, milestone: Milestone): number {
    return this.milestones.get(storeKey(store.log) + milestone) ?? 0
  }

  note(store: Store, milestone: Milestone): void {
    const length = this.length(store)
    if (this.lengthAt(store, milestone) < length) this.milestones.put(storeKey(store.log) + milestone, length)
  }

  /** Deletes part of a log that no store uses. Returns whether any of it remains. */
  discardSome(log: number, limit: number): boolean {
    const { commits, byWriter, rivals, writers, known, gone, last, tips, milestones, covered } = this
    const tables = [
      commits,
      byWriter,
      rivals,
      writers,
      known,
      gone,
      last,
      tips,
      milestones,
      covered.trails,
      covered.rivals,
    ]
    return tables.some((table) => deleteSome(table, storeKey(log), limit))
  }

  /** Files as rivals a writer's stored commits, from a number back to the first that a snapshot covers. */
  private makeRivals(store: Store, writer: Writer, from: number, isCovered: (id: Hash) => boolean): void {
    const key = storeKey(store.log) + writer
    for (let sequence = from; ; sequence--) {
      const [id, position] = [
        this.idOf(store, { writer, sequence }),
        this.positionOf(store, { writer, sequence }),
      ]
      if (!id || !position || isCovered(id)) return
      this.rivals.put(rivalKey(store, id), position)
      this.byWriter.delete(key + sortable(sequence))
      if (this.last.get(key) === id) this.last.delete(key)
    }
  }

  /** The position of the oldest stored commit. It is Infinity if there is none. */
  private firstPosition(store: Store): number {
    const prefix = storeKey(store.log)
    const [oldest] = this.commits.range({ prefix, limit: 1 })
    return oldest ? parseInt(oldest[0].slice(prefix.length), 16) : Infinity
  }

  private rivalsIn(store: Store): (KnowledgeVector[number] & { at: number })[] {
    return [...scan(this.rivals, storeKey(store.log))].map(([key, at]) => ({
      ...originOf(key.slice(-ID_DIGITS) as Hash),
      at,
    }))
  }

  private missingAmong(store: Store, ids: Iterable<Hash>): Hash[] | undefined {
    const missing = [...new Set(ids)].filter((id) => !this.has(store, id)).slice(-MAX_PARENTS)
    return missing.length > 0 ? missing : undefined
  }

  private noteGone(writerKey: string, sequence: number): void {
    this.byWriter.delete(writerKey + sortable(sequence))
    if ((this.gone.get(writerKey) ?? 0) < sequence) this.gone.put(writerKey, sequence)
  }

  private tip(store: Store): Tip {
    return this.tips.get(storeKey(store.log)) ?? { heads: [], length: 0 }
  }
}

function rivalKey(store: Store, id: Hash): string {
  const { writer, sequence } = originOf(id)
  return storeKey(store.log) + writer + sortable(sequence) + id
}

function vectorIn(table: Table<number>, store: Store): KnowledgeVector {
  const prefix = storeKey(store.log)
  return [...scan(table, prefix)].map(([key, sequence]) => ({
    writer: key.slice(prefix.length) as Writer,
    sequence,
  }))
}
