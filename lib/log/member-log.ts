import { scan, sortable, type Table } from '../db/database.js'
import { listedIn, roleIn, type Access } from '../members/access.js'
import type { Certificate } from '../members/certificates.js'
import {
  MAX_ENTRY_PARENTS,
  NO_CUT,
  readEntry,
  signEntry,
  verifyEntry,
  type Change,
  type Cut,
  type Entry,
  type EntryFields,
  type SignedEntry,
} from '../members/entries.js'
import { MemberGraph } from '../members/member-graph.js'
import type { Hash, StoreId } from '../model/ids.js'
import type { KeyPair } from '../model/signatures.js'
import type { CommitLog } from './commit-log.js'
import type { KnowledgeVector, Writer } from './commit.js'
import { labelTime, type Context } from './context.js'
import type { Identity } from './identity.js'
import { deleteSome } from './keys.js'
import { hasArrived, type Store, type Stores } from './stores.js'

interface StoredEntry extends SignedEntry {
  readonly time: number
}

/** Void entries can show a split, so this many bytes of them are taken for each signer even if nothing needs them. */
const SPARE_VOID_BYTES = 128 * 1024
export const PAGE_BYTES = 1024 * 1024

/**
 * Keeps each store's member log, in the order in which its entries arrived, and keeps `store.access` in step with it.
 * The log is apart from the store's commits, and nothing is ever dropped from it. members/member-graph.ts has its rules.
 */
export class MemberLog {
  private readonly entries: Table<StoredEntry>
  /**
   * For a store that is older than its member log: an opening that holds the list from before, whoever signed it. It is
   * no part of the log, but stands in for it until an owner has opened it.
   */
  private readonly priors: Table<SignedEntry>
  private readonly graphs = new Map<StoreId, MemberGraph>()

  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
  ) {
    this.entries = context.database.table('member entries')
    this.priors = context.database.table('prior members')
  }

  of({ id }: Store): MemberGraph {
    let graph = this.graphs.get(id)
    if (graph) return graph
    const prior = this.priorOf(id)
    graph = new MemberGraph(id, prior?.list, prior?.cut)
    for (const [, signed] of scan(this.entries, id)) graph.add(readEntry(signed))
    this.graphs.set(id, graph)
    return graph
  }

  /** Whether the entry that a commit or a snapshot names is here. */
  has(store: Store, entry: Hash | undefined): boolean {
    return !entry || this.of(store).has(entry)
  }

  /** When an entry arrived here, by the wall clock. */
  timeOf(store: Store, entry: Hash): number {
    return this.entries.get(store.id + sortable(this.of(store).positionOf(entry)))?.time ?? 0
  }

  /** The last valid commit of a writer. It is Infinity while the writer's device may write, and it can rise again. */
  validUpTo(store: Store, writer: Writer, certificate: Certificate): number {
    return this.of(store).validUpTo(writer, certificate)
  }

  /** The last valid commit of each writer of whom this device holds later ones. */
  cut(store: Store): KnowledgeVector {
    return this.writersIn(store).flatMap(({ writer, sequence, valid }) =>
      valid < sequence ? { writer, sequence: valid } : [],
    )
  }

  /** What is here of the valid work of devices that are about to lose their rights. */
  cutFor(store: Store, loses: (certificate: Certificate) => boolean, snapshots: readonly Hash[] = []): Cut {
    const commits = this.writersIn(store)
      .filter(({ certificate, valid }) => valid > 0 && loses(certificate))
      .map(({ writer, sequence, valid }) => ({ writer, sequence: Math.min(sequence, valid) }))
    return this.cutAt(store, commits, snapshots)
  }

  cutAt(store: Store, commits: KnowledgeVector, snapshots: readonly Hash[]): Cut {
    const last = commits.flatMap((origin) => this.log.idOf(store, origin) ?? [])
    return {
      commits,
      heads: commits.length > 0 ? [...new Set([...last, ...this.log.heads(store)])] : [],
      snapshots,
    }
  }

  /** Signs an entry. By default it is this device's, and follows all the entries that are here. */
  append(store: Store, change: Change, fields: Partial<EntryFields> = {}, keys?: KeyPair): void {
    const entry = this.sign(store, change, fields, keys)
    this.change(store, (graph) => graph.has(entry.id) || this.add(store, graph, entry))
  }

  /**
   * Takes a peer's entries, each of which comes after its parents, and returns whether any was new. Throws ProtocolError
   * for one that is forged or malformed. A void entry is taken only if a standing one follows it, or there is room to spare.
   */
  take(store: Store, offered: readonly SignedEntry[], from: 'member' | 'outsider'): boolean {
    const entries = offered.map(readEntry)
    const prior = from === 'member' && this.isBlank(store) ? entries.find(isPrior) : undefined
    if (prior) {
      verifyEntry(prior, store.id)
      this.context.database.transact(() => this.setPrior(store, prior))
    }
    const graph = this.of(store)
    const size = graph.size
    const news = new Map<Hash, Entry>()
    const isHere = (id: Hash): boolean => graph.has(id) || news.has(id)
    for (const entry of entries) {
      if (isHere(entry.id) || isPrior(entry) || !entry.parents.every(isHere)) continue
      verifyEntry(entry, store.id)
      news.set(entry.id, entry)
    }
    if (news.size === 0) return !!prior
    this.change(store, () => {
      let needed: Set<Hash> | undefined
      for (const entry of news.values()) {
        const isWanted = (): boolean =>
          graph.wouldStand(entry) ||
          this.hasRoomFor(graph, entry, from) ||
          (needed ??= graph.neededAmong([...news.values()].filter(({ id }) => !graph.has(id)))).has(entry.id)
        if (entry.parents.every((id) => graph.has(id)) && isWanted()) this.add(store, graph, entry)
      }
    })
    return graph.size > size
  }

  /** As many as fit in one message of the entries up to `heads` that someone who has `known` lacks. */
  page(store: Store, known: readonly Hash[] = [], heads?: readonly Hash[], skip = 0): SignedEntry[] {
    const prior =
      known.length === 0 &&
      !heads &&
      !this.of(store).isOpen &&
      !store.dismissedBy &&
      this.priors.get(store.id)
    const page = prior ? [prior] : []
    let bytes = 0
    for (const { signed } of this.of(store).between(known, heads).slice(skip)) {
      page.push(signed)
      if ((bytes += signed.fields.length) >= PAGE_BYTES) break
    }
    return page
  }

  /** Whether a store is being fetched, and nothing is known of its members yet. */
  isBlank(store: Store): boolean {
    return !hasArrived(store) && this.of(store).size === 0 && !this.priors.get(store.id)
  }

  /** Inside a transaction: sets the list that holds until an owner has opened the log. */
  startFrom(store: Store, list: Access, cut: Cut): void {
    this.setPrior(store, this.sign(store, { type: 'open', list }, { cut }))
  }

  /** Opens the log with the prior list, if nobody has and this device is an owner's. */
  openFromPrior(store: Store): void {
    const prior = this.of(store).isOpen ? undefined : this.priorOf(store.id)
    if (prior && this.stores.roleOf(store, this.identity.certificate) === 'owner')
      this.append(store, { type: 'open', list: prior.list }, { cut: prior.cut, time: prior.time })
  }

  /** Deletes the log of a store that is going from this device. */
  discard({ id }: Store): void {
    while (deleteSome(this.entries, id, 1024));
    this.priors.delete(id)
    this.graphs.delete(id)
    this.context.database.onRollback(() => this.graphs.delete(id))
  }

  private setPrior(store: Store, { signed }: Entry): void {
    this.priors.put(store.id, signed)
    this.graphs.delete(store.id)
    this.context.database.onRollback(() => this.graphs.delete(store.id))
    this.stores.setAccess(store, this.of(store).access)
  }

  private priorOf(id: StoreId): (Entry & { list: Access }) | undefined {
    const signed = this.priors.get(id)
    const entry = signed && readEntry(signed)
    return entry?.change.type === 'open' ? { ...entry, list: entry.change.list } : undefined
  }

  private sign(store: Store, change: Change, fields: Partial<EntryFields>, keys = this.identity.keys): Entry {
    const parents = change.type === 'open' ? [] : this.of(store).heads.slice(0, MAX_ENTRY_PARENTS)
    const { certificate: author } = this.identity
    return signEntry(keys, {
      store: store.id,
      parents,
      author,
      time: labelTime(this.context),
      change,
      cut: NO_CUT,
      introduces: [],
      ...fields,
    })
  }

  private writersIn(store: Store): (KnowledgeVector[number] & { certificate: Certificate; valid: number })[] {
    return this.log.knowledge(store).flatMap(({ writer, sequence }) => {
      const certificate = this.log.certificateOf(store, writer)
      return certificate
        ? { writer, sequence, certificate, valid: this.validUpTo(store, writer, certificate) }
        : []
    })
  }

  /** Anyone can make up users, so all signers who were never members share one allowance. */
  private hasRoomFor(graph: MemberGraph, entry: Entry, from: 'member' | 'outsider'): boolean {
    const { author, store } = entry
    const account = (it: Entry): unknown => listedIn(graph.access, it.author.user.id)
    const own = [entry, ...graph.voids().filter((it) => account(it) === account(entry))]
    return (
      own.reduce((bytes, { signed }) => bytes + signed.fields.length, 0) <= SPARE_VOID_BYTES &&
      (from === 'member' || !!roleIn(graph.access, store, author) || graph.proofFor(author).length > 0)
    )
  }

  private change(store: Store, change: (graph: MemberGraph) => unknown): void {
    const { database } = this.context
    const graph = this.of(store)
    const size = graph.size
    database.transact(() => {
      database.onRollback(() => this.graphs.delete(store.id))
      change(graph)
      if (graph.size === size) return
      const now = this.stores.setAccess(store, graph.access)
      if (now.dismissedBy && this.stores.roleOf(now, this.identity.certificate)) this.stores.readmit(now)
    })
  }

  private add(store: Store, graph: MemberGraph, entry: Entry): void {
    const time = this.context.env.clock.now()
    this.entries.put(store.id + sortable(graph.size), { ...entry.signed, time })
    graph.add(entry)
    for (const certificate of [entry.author, ...entry.introduces]) this.identity.learn(certificate)
  }
}

/** An opening whose signer does not claim to be an owner only passes on a prior list. */
function isPrior({ change, store, author }: Entry): boolean {
  return change.type === 'open' && roleIn(change.list, store, author) !== 'owner'
}
