import type { Card } from '../model/cards.js'
import {
  readCommit,
  type Commit,
  type KnowledgeVector,
  type SignedCommit,
  type Writer,
} from '../model/commit.js'
import type { Hash } from '../model/ids.js'
import { scan, sortable, type Table } from '../storage/database.js'
import type { Context } from './context.js'
import { deleteSome, storeKey } from './rows.js'
import type { Store } from './stores.js'

interface Tip {
  /** The commits that no other follows: Bitbox's P_U. */
  readonly heads: readonly Hash[]
  /** Commits are numbered as they arrive, which puts each after its parents. */
  readonly length: number
}

/** Each store's history graph. */
export class CommitLog {
  private readonly commits: Table<SignedCommit>
  private readonly byId: Table<{ readonly at: number; readonly access: string }>
  private readonly cards: Table<Card>
  private readonly byWriter: Table<number>
  private readonly known: Table<number>
  private readonly tips: Table<Tip>
  private readonly sent: Table<number>

  constructor({ database }: Context) {
    this.commits = database.table('commits')
    this.byId = database.table('commits by id')
    this.byWriter = database.table('commits by writer')
    this.cards = database.table('writers')
    this.known = database.table('knowledge')
    this.tips = database.table('tips')
    this.sent = database.table('sent')
  }

  heads(store: Store): readonly Hash[] {
    return this.tip(store).heads
  }

  length(store: Store): number {
    return this.tip(store).length
  }

  has(store: Store, id: Hash): boolean {
    return this.byId.get(storeKey(store.log) + id) !== undefined
  }

  /** Names the member list as it stood after a commit. */
  accessKeyOf(store: Store, id: Hash): string | undefined {
    return this.byId.get(storeKey(store.log) + id)?.access
  }

  get(store: Store, id: Hash): Commit | undefined {
    const at = this.byId.get(storeKey(store.log) + id)?.at
    const signed = at === undefined ? undefined : this.commits.get(storeKey(store.log) + sortable(at))
    return signed && readCommit(signed)
  }

  /** The card under which a writer wrote. Its device may have shown another since. */
  cardOf(store: Store, writer: Writer): Card | undefined {
    return this.cards.get(storeKey(store.log) + writer)
  }

  sequenceOf(store: Store, writer: Writer): number {
    return this.known.get(storeKey(store.log) + writer) ?? 0
  }

  knowledge(store: Store): KnowledgeVector {
    const prefix = storeKey(store.log)
    return [...scan(this.known, prefix)].map(([key, sequence]) => ({
      writer: key.slice(prefix.length) as Writer,
      sequence,
    }))
  }

  append(store: Store, commit: Commit, access: string): void {
    const prefix = storeKey(store.log)
    const tip = this.tip(store)
    const length = tip.length + 1
    const heads = [...tip.heads.filter((head) => !commit.parents.includes(head)), commit.id].sort()
    const { envelope, signature, body } = commit.signed
    // Copied, so that a stored commit does not pin the frame that it came in.
    this.commits.put(prefix + sortable(length), {
      envelope: Buffer.from(envelope),
      signature,
      body: Buffer.from(body),
    })
    this.byId.put(prefix + commit.id, { at: length, access })
    if (commit.card) this.cards.put(prefix + commit.writer, commit.card)
    this.byWriter.put(prefix + commit.writer + sortable(commit.sequence), length)
    this.known.put(prefix + commit.writer, commit.sequence)
    this.tips.put(prefix, { heads, length })
  }

  /** The commits above a knowledge vector, each after its parents. */
  *above(store: Store, theirs: KnowledgeVector): Generator<SignedCommit> {
    const prefix = storeKey(store.log)
    const have = new Map(theirs.map(({ writer, sequence }) => [writer, sequence]))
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

  /** By the order in which they came here, from 1. */
  at(store: Store, position: number): Commit | undefined {
    const signed = this.commits.get(storeKey(store.log) + sortable(position))
    return signed && readCommit(signed)
  }

  *newestFirst(store: Store, downTo = 0): Generator<Commit> {
    for (let at = this.length(store); at > downTo; at--) {
      const signed = this.commits.get(storeKey(store.log) + sortable(at))
      if (signed) yield readCommit(signed)
    }
  }

  /** How long the log was when a commit last left this device. */
  sentUpTo(store: Store): number {
    return this.sent.get(storeKey(store.log)) ?? 0
  }

  markSent(store: Store): void {
    if (this.sentUpTo(store) < this.length(store)) this.sent.put(storeKey(store.log), this.length(store))
  }

  /** How long the log was when another user's device was last seen to have all of it. */
  confirmedUpTo(store: Store): number {
    return this.sent.get(`${storeKey(store.log)}confirmed`) ?? 0
  }

  markConfirmed(store: Store): void {
    if (this.confirmedUpTo(store) < this.length(store))
      this.sent.put(`${storeKey(store.log)}confirmed`, this.length(store))
  }

  /** Deletes part of a log that no store uses. Returns whether any of it remains. */
  discardSome(log: number, limit: number): boolean {
    const tables = [this.commits, this.byId, this.byWriter, this.cards, this.known, this.tips, this.sent]
    return tables.some((table) => deleteSome(table, storeKey(log), limit))
  }

  private tip(store: Store): Tip {
    return this.tips.get(storeKey(store.log)) ?? { heads: [], length: 0 }
  }
}
