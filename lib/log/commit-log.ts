import { scan, sortable, type Database, type Table } from '../db/database.js'
import type { Certificate } from '../members/certificates.js'
import type { Hash } from '../model/ids.js'
import {
  copyOfCommit,
  originOf,
  readCommit,
  sequencesOf,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
  type Writer,
} from './commit.js'
import { certificateLayout } from './identity.js'
import { deleteSome, storeKey } from './keys.js'
import type { Store } from './stores.js'

interface Tip {
  /** The commits that no other follows: Bitbox's P_U. */
  readonly heads: readonly Hash[]
  /** The last position in use. Commits get positions as they arrive, which puts each after its parents. */
  readonly length: number
}

/** `sent`: a commit went to a peer. `confirmed`: a device of another owner or editor was seen to have the whole log. */
type Milestone = 'sent' | 'confirmed'

/** What is remembered of a writer even after its commits have been deleted. */
export interface WriterFacts {
  /** The certificate that came with its first commit. Its device may have signed another since. */
  readonly certificate: Certificate
  /**
   * Which member list held after each of the writer's commits. There is one step for each change of list: `access` is
   * the key of the list that held from commit number `from` until the next step.
   */
  readonly steps: readonly { readonly from: number; readonly access: string }[]
}

/** The commits of each store. Old commits are deleted once a snapshot covers them, and still count as known. */
export class CommitLog {
  private readonly commits: Table<SignedCommit>
  private readonly byWriter: Table<number>
  private readonly writers: Table<WriterFacts>
  private readonly known: Table<number>
  /** For each writer, the last commit that is known but no longer stored. */
  private readonly gone: Table<number>
  private readonly tips: Table<Tip>
  private readonly milestones: Table<number>

  constructor(database: Database) {
    this.commits = database.table('commits')
    this.byWriter = database.table('commits by writer')
    this.writers = database.table('writers', certificateLayout<WriterFacts>())
    this.known = database.table('knowledge')
    this.gone = database.table('commits gone')
    this.tips = database.table('tips')
    this.milestones = database.table('log marks')
  }

  heads(store: Store): readonly Hash[] {
    return this.tip(store).heads
  }

  length(store: Store): number {
    return this.tip(store).length
  }

  has(store: Store, id: Hash): boolean {
    const { writer, sequence } = originOf(id)
    return sequence > 0 && sequence <= this.sequenceOf(store, writer)
  }

  /** The key of the member list as it stood after a commit. Undefined if the commit is not known. */
  accessKeyOf(store: Store, id: Hash): string | undefined {
    const { writer, sequence } = originOf(id)
    if (!this.has(store, id)) return undefined
    return this.factsOf(store, writer)?.steps.findLast(({ from }) => from <= sequence)?.access ?? ''
  }

  get(store: Store, id: Hash): Commit | undefined {
    const position = this.positionOf(store, originOf(id))
    return position ? this.at(store, position) : undefined
  }

  /** The commit at a position. Positions count from 1, in the order of arrival on this device. */
  at(store: Store, position: number): Commit | undefined {
    const signed = this.commits.get(storeKey(store.log) + sortable(position))
    return signed && readCommit(signed)
  }

  /** Returns 0 if the commit is not stored. */
  positionOf(store: Store, { writer, sequence }: KnowledgeVector[number]): number {
    return this.byWriter.get(storeKey(store.log) + writer + sortable(sequence)) ?? 0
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

  append(store: Store, commit: Commit, access: string): void {
    const prefix = storeKey(store.log)
    const { writer, sequence } = commit
    const tip = this.tip(store)
    const length = tip.length + 1
    const heads = [...tip.heads.filter((head) => !commit.parents.includes(head)), commit.id].sort()
    this.commits.put(prefix + sortable(length), copyOfCommit(commit.signed))
    const facts = this.factsOf(store, writer)
    if (!facts || facts.steps.at(-1)?.access !== access) {
      const steps = [...(facts?.steps ?? []), { from: sequence, access }]
      const certificate = (facts?.certificate ?? commit.certificate) as Certificate
      this.writers.put(prefix + writer, { certificate, steps })
    }
    this.byWriter.put(prefix + writer + sortable(sequence), length)
    this.known.put(prefix + writer, sequence)
    this.tips.put(prefix, { heads, length })
  }

  /** Counts as known the commits of a snapshot whose records have been applied. */
  cover(
    store: Store,
    theirHeads: readonly Hash[],
    writers: readonly (WriterFacts & KnowledgeVector[number])[],
  ): void {
    const prefix = storeKey(store.log)
    const covered = sequencesOf(writers)
    const isCovered = (id: Hash): boolean => originOf(id).sequence <= (covered.get(originOf(id).writer) ?? 0)
    const tip = this.tip(store)
    const ours = tip.heads.filter((head) => !isCovered(head) || theirHeads.includes(head))
    const heads = [...ours, ...theirHeads.filter((head) => !this.has(store, head))].sort()
    for (const { writer, sequence, certificate, steps } of writers) {
      if (sequence <= this.sequenceOf(store, writer)) continue
      this.writers.put(prefix + writer, { certificate, steps })
      this.known.put(prefix + writer, sequence)
      this.gone.put(prefix + writer, sequence)
    }
    this.tips.put(prefix, { heads, length: tip.length + 1 })
  }

  /** Deletes some of the oldest commits, up to a position. Returns whether there were any. */
  cutSome(store: Store, upTo: number, limit: number): boolean {
    const prefix = storeKey(store.log)
    const oldest = this.commits.range({ prefix, limit }).filter(([key]) => key <= prefix + sortable(upTo))
    for (const [key, signed] of oldest) {
      const { writer, sequence } = readCommit(signed)
      this.commits.delete(key)
      this.noteGone(prefix + writer, sequence)
    }
    return oldest.length > 0
  }

  /**
   * For repair: stores a peer's copy of a commit at its old position, if that is empty or among the `unsound` ones.
   * Returns whether it did.
   */
  putBack(store: Store, { writer, sequence, signed }: Commit, unsound: readonly number[]): boolean {
    const prefix = storeKey(store.log)
    const position = this.byWriter.get(prefix + writer + sortable(sequence))
    if (!position || (!unsound.includes(position) && this.commits.get(prefix + sortable(position))))
      return false
    this.commits.put(prefix + sortable(position), copyOfCommit(signed))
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
    for (;;) {
      const next = fronts.sort((a, b) => b.at - a.at).pop()
      if (!next) return
      yield this.commits.get(prefix + sortable(next.at)) as SignedCommit
      fronts.push(...after(next.writer, next.sequence))
    }
  }

  *newestFirst(store: Store, downTo = 0): Generator<Commit> {
    const prefix = storeKey(store.log)
    const first = parseInt(this.commits.range({ prefix, limit: 1 })[0]?.[0].slice(prefix.length) ?? '', 16)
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
    const { commits, byWriter, writers, known, gone, tips, milestones } = this
    const tables = [commits, byWriter, writers, known, gone, tips, milestones]
    return tables.some((table) => deleteSome(table, storeKey(log), limit))
  }

  private noteGone(writerKey: string, sequence: number): void {
    this.byWriter.delete(writerKey + sortable(sequence))
    if ((this.gone.get(writerKey) ?? 0) < sequence) this.gone.put(writerKey, sequence)
  }

  private tip(store: Store): Tip {
    return this.tips.get(storeKey(store.log)) ?? { heads: [], length: 0 }
  }
}

function vectorIn(table: Table<number>, store: Store): KnowledgeVector {
  const prefix = storeKey(store.log)
  return [...scan(table, prefix)].map(([key, sequence]) => ({
    writer: key.slice(prefix.length) as Writer,
    sequence,
  }))
}
