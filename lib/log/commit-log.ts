import { scan, sortable, type Table } from '../db/database.js'
import type { Certificate } from '../members/certificates.js'
import type { Hash } from '../model/ids.js'
import {
  originOf,
  readCommit,
  sequencesOf,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
  type Writer,
} from './commit.js'
import type { Context } from './context.js'
import { certificateLayout } from './identity.js'
import { deleteSome, storeKey } from './keys.js'
import type { Store } from './stores.js'

interface Tip {
  /** The commits that no other follows: Bitbox's P_U. */
  readonly heads: readonly Hash[]
  /** Commits are numbered as they arrive, which puts each after its parents. */
  readonly length: number
}

/** What outlasts a writer's commits. */
export interface WriterFacts {
  /** The certificate under which it wrote. Its device may have shown another since. */
  readonly certificate: Certificate
  /** The key of the member list after its commits, from each of these on. */
  readonly steps: readonly { readonly from: number; readonly access: string }[]
}

/** Each store's history graph. Commits that a snapshot covers count as known after they have gone. */
export class CommitLog {
  private readonly commits: Table<SignedCommit>
  private readonly byWriter: Table<number>
  private readonly writers: Table<WriterFacts>
  private readonly known: Table<number>
  /** For each writer, the last commit that is known and is not here. */
  private readonly gone: Table<number>
  private readonly tips: Table<Tip>
  private readonly milestones: Table<number>

  constructor({ database }: Context) {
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

  /** Names the member list as it stood after a commit. */
  accessKeyOf(store: Store, id: Hash): string | undefined {
    const { writer, sequence } = originOf(id)
    if (!this.has(store, id)) return undefined
    return this.factsOf(store, writer)?.steps.findLast(({ from }) => from <= sequence)?.access ?? ''
  }

  get(store: Store, id: Hash): Commit | undefined {
    const { writer, sequence } = originOf(id)
    const position = this.byWriter.get(storeKey(store.log) + writer + sortable(sequence))
    return position === undefined ? undefined : this.at(store, position)
  }

  /** By the order in which they came here, from 1. */
  at(store: Store, position: number): Commit | undefined {
    const signed = this.commits.get(storeKey(store.log) + sortable(position))
    return signed && readCommit(signed)
  }

  positionOf(store: Store, signed: SignedCommit): number {
    const { writer, sequence } = readCommit(signed)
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

  /** A device that has less than this needs a snapshot. */
  floor(store: Store): KnowledgeVector {
    return vectorIn(this.gone, store)
  }

  append(store: Store, commit: Commit, access: string): void {
    const prefix = storeKey(store.log)
    const { writer, sequence } = commit
    const tip = this.tip(store)
    const length = tip.length + 1
    const heads = [...tip.heads.filter((head) => !commit.parents.includes(head)), commit.id].sort()
    this.commits.put(prefix + sortable(length), copyOf(commit.signed))
    const facts = this.factsOf(store, writer)
    if (!facts || facts.steps.at(-1)?.access !== access) {
      const steps = [...(facts?.steps ?? []), { from: sequence, access }]
      this.writers.put(prefix + writer, {
        certificate: facts?.certificate ?? (commit.certificate as Certificate),
        steps,
      })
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

  /** Returns whether it took the commit: only where it belongs, and in place of nothing or something `unsound`. */
  putBack(store: Store, { writer, sequence, signed }: Commit, unsound: readonly number[]): boolean {
    const prefix = storeKey(store.log)
    const position = this.byWriter.get(prefix + writer + sortable(sequence))
    if (!position || (!unsound.includes(position) && this.commits.get(prefix + sortable(position))))
      return false
    this.commits.put(prefix + sortable(position), copyOf(signed))
    return true
  }

  /** Counts as gone some commits that a snapshot covers, and deletes what lies at the `unsound` positions. */
  giveUp(store: Store, lost: KnowledgeVector, unsound: readonly number[]): void {
    const prefix = storeKey(store.log)
    for (const position of unsound) this.commits.delete(prefix + sortable(position))
    for (const { writer, sequence } of lost) this.noteGone(prefix + writer, sequence)
  }

  /** The commits above a knowledge vector, each after its parents. None if some of them have gone. */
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

  /** How long the log was when a commit last left this device. */
  sentUpTo(store: Store): number {
    return this.milestones.get(`${storeKey(store.log)}sent`) ?? 0
  }

  noteSent(store: Store): void {
    this.noteMilestone(store, 'sent')
  }

  /** How long the log was when another user's device that may write was last seen to have all of it. */
  confirmedUpTo(store: Store): number {
    return this.milestones.get(`${storeKey(store.log)}confirmed`) ?? 0
  }

  noteConfirmed(store: Store): void {
    this.noteMilestone(store, 'confirmed')
  }

  /** Deletes part of a log that no store uses. Returns whether any of it remains. */
  discardSome(log: number, limit: number): boolean {
    const tables = [
      this.commits,
      this.byWriter,
      this.writers,
      this.known,
      this.gone,
      this.tips,
      this.milestones,
    ]
    return tables.some((table) => deleteSome(table, storeKey(log), limit))
  }

  private noteGone(writerKey: string, sequence: number): void {
    this.byWriter.delete(writerKey + sortable(sequence))
    if ((this.gone.get(writerKey) ?? 0) < sequence) this.gone.put(writerKey, sequence)
  }

  private noteMilestone(store: Store, name: string): void {
    const key = storeKey(store.log) + name
    if ((this.milestones.get(key) ?? 0) < this.length(store)) this.milestones.put(key, this.length(store))
  }

  private tip(store: Store): Tip {
    return this.tips.get(storeKey(store.log)) ?? { heads: [], length: 0 }
  }
}

/** So that a stored commit does not pin the frame that it came in. */
function copyOf({ envelope, signature, body }: SignedCommit): SignedCommit {
  return { envelope: Buffer.from(envelope), signature, body: Buffer.from(body) }
}

function vectorIn(table: Table<number>, store: Store): KnowledgeVector {
  const prefix = storeKey(store.log)
  return [...scan(table, prefix)].map(([key, sequence]) => ({
    writer: key.slice(prefix.length) as Writer,
    sequence,
  }))
}
