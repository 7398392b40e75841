import { encodedLength } from '../base/codec.js'
import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, sortable, type Table } from '../db/database.js'
import { roleIn, writes } from '../members/access.js'
import type { StoreRecord } from '../members/rights.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import type { CommitAppender } from './commit-appender.js'
import { recordCodec } from './commit-body.js'
import type { CommitLog } from './commit-log.js'
import { MAX_PARENTS, originOf, RUN_BYTES, signCommit, writerOf, type Commit } from './commit.js'
import { labelTime, type Context } from './context.js'
import type { Identity } from './identity.js'
import { refOf, storeKey, type Ref } from './keys.js'
import type { MemberLog } from './member-log.js'
import type { Store, Stores } from './stores.js'

/** Long enough to gather a burst, such as the steps of one save, into one commit. */
const GATHER_MS = 20
/** Each commit costs a signature and an fsync, so a stream of changes is gathered for longer. */
const STREAM_GATHER_MS = 200
const STREAM_CHANGES = 64
const STREAM_PAUSE_MS = 50
const COMMIT_BYTES = 128 * 1024
/**
 * Records that were added together go into one commit. Above this size they are split, since peers refuse a commit that
 * is too large.
 */
const SPLIT_BYTES = 2 * 1024 * 1024

interface OwnWriter {
  readonly run: string
  readonly last: Hash
  /** The start of the signature of the certificate that the writer's first commit carried. */
  readonly certificate: string
}

/**
 * Local changes that are in the tree but in no commit yet. A commit follows the heads of the moment when it is
 * signed, so changes made during a merge come after that merge.
 */
export class Outbox {
  /** Emitted inside the transaction, just before commits are signed. Listeners may still add records. */
  readonly closing = new Signal()
  /** Emitted after the transaction that signed a commit. */
  readonly committed = new Signal<[Store, Commit]>()
  /** Emitted inside the transaction, with records that are not signed because this device has lost the right to. */
  readonly refused = new Signal<[Store, readonly StoreRecord[]]>()
  readonly signer: Job
  private readonly table: Table<readonly ObjectRecord[]>
  private readonly writers: Table<OwnWriter>
  /** How many changes have come with no pause between them, and when the last did. */
  private readonly stream = { changes: 0, last: -Infinity }

  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
    private readonly appender: CommitAppender,
    private readonly memberLog: MemberLog,
  ) {
    this.table = context.database.table('outbox')
    this.writers = context.database.table('own writers')
    this.signer = context.jobs.addResumable('record changes', () => this.signStep())
  }

  /**
   * Queues records that must go into one commit. An empty list still causes a commit, which tells peers of this
   * device.
   */
  add(store: StoreNumber, records: readonly ObjectRecord[]): void {
    this.table.put(storeKey(store) + sortable(this.context.counters.next('outbox')), records)
    this.soon()
  }

  /** Inside a transaction: signs all that waits for the store, then these records as a commit of their own. */
  commitNow(store: Store, records: readonly StoreRecord[]): void {
    this.flush(store)
    this.sign(store, records)
  }

  /** Inside a transaction: signs all that waits for the store. */
  flush(store: Store): void {
    while (!this.isEmpty(store.number)) this.sign(store, this.take(store).records)
  }

  /** Inside a transaction: signs all that waits for the store. Later commits get a new writer. */
  endWriter(store: Store): void {
    while (!this.isEmpty(store.number)) this.sign(store, this.take(store).records)
    this.writers.delete(storeKey(store.log))
  }

  /** Throws away what waits for a store that is being cleared. */
  discard(store: Store): void {
    while (!this.isEmpty(store.number)) this.take(store)
  }

  soon(): void {
    const { stream } = this
    const now = this.context.env.clock.elapsed()
    stream.changes = now - stream.last < STREAM_PAUSE_MS ? stream.changes + 1 : 1
    stream.last = now
    this.signer.wake(stream.changes > STREAM_CHANGES ? STREAM_GATHER_MS : GATHER_MS)
  }

  /** Some of the objects that have changes in no commit yet. */
  sample(limit: number): Ref[] {
    return this.table.range({ limit }).flatMap(([key, records]) => {
      const { store } = refOf(key)
      return records.flatMap((record) => {
        const from = record.type === 'place' ? record.version.value.from : undefined
        return [record.object, ...(from ? [from.parent] : [])].map((id) => ({ store, id }))
      })
    })
  }

  /** Names the store and the writer that will sign its next commit. Undefined if that commit begins a new writer. */
  writerKey(number: StoreNumber): string | undefined {
    const store = this.stores.get(number)
    const own = store && this.presentWriter(store)
    return own && storeKey(store.log) + own.run
  }

  isEmpty(store: StoreNumber): boolean {
    return this.table.range({ prefix: storeKey(store), limit: 1 }).length === 0
  }

  private signStep(): boolean {
    this.closing.emit()
    let more = false
    for (const store of this.stores.all()) {
      const { records, groups, rest } = this.take(store)
      if (groups > 0) this.sign(store, records)
      more ||= rest
    }
    return more
  }

  /**
   * Removes enough records for one commit. `groups` counts the calls of `add` behind them, and `rest` says that
   * more may be waiting.
   */
  private take(store: Store): { records: ObjectRecord[]; groups: number; rest: boolean } {
    const records: ObjectRecord[] = []
    let [bytes, groups] = [0, 0]
    for (const [key, group] of scan(this.table, storeKey(store.number))) {
      this.table.delete(key)
      groups++
      for (const [index, record] of group.entries()) {
        if (bytes >= SPLIT_BYTES) {
          this.table.put(key, group.slice(index))
          break
        }
        records.push(record)
        bytes += encodedLength(recordCodec, record)
      }
      if (bytes >= COMMIT_BYTES) break
    }
    return { records, groups, rest: bytes >= COMMIT_BYTES }
  }

  /**
   * The writer goes on only while the log ends its chain exactly where this device left it. Otherwise a copy of this
   * home has used the writer too, or commits have been taken out of the log, and peers may have the next number.
   */
  private presentWriter(store: Store): OwnWriter | undefined {
    const { log } = this
    const own = this.writers.get(storeKey(store.log))
    if (own?.certificate !== this.certificateTag()) return undefined
    const { writer, sequence } = originOf(own.last)
    return log.sequenceOf(store, writer) === sequence && !log.forkedWriters(store).has(writer)
      ? own
      : undefined
  }

  private newWriter(store: Store): { run: string; last?: Hash } {
    const { identity, log, context } = this
    // A machine that was reverted with its memory draws the same random numbers again.
    for (;;) {
      const run = context.env.random(RUN_BYTES).toString('hex')
      if (log.sequenceOf(store, writerOf(identity.device, run)) === 0) return { run }
    }
  }

  private certificateTag(): string {
    return this.identity.certificate.signature.slice(0, 16)
  }

  private sign(store: Store, records: readonly StoreRecord[]): void {
    const { identity, log, context } = this
    // A demotion can arrive between a change and its commit.
    const { access } = this.stores.latest(store)
    if (access.founding && !writes(roleIn(access, store.id, identity.certificate)))
      return this.refused.emit(store, records)
    const { run, last } = this.presentWriter(store) ?? this.newWriter(store)
    const sequence = last ? originOf(last).sequence + 1 : 1
    const commit = signCommit(
      identity.keys,
      {
        store: store.id,
        author: identity.device,
        run,
        sequence,
        previous: last,
        parents: log.heads(store).slice(0, MAX_PARENTS),
        entry: this.memberLog.of(store).latest,
        time: labelTime(context),
        certificate: sequence === 1 ? identity.certificate : undefined,
      },
      records,
    )
    this.writers.put(storeKey(store.log), { run, last: commit.id, certificate: this.certificateTag() })
    this.appender.append(store, commit, records)
    context.database.afterCommit(() => this.committed.emit(store, commit))
  }
}
