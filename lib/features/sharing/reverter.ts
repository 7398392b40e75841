/**
 * Takes back the commits that turn out to be invalid, because their author had lost the right to write.
 *
 * A store's rows are the join of its snapshots, its commits and its outbox. A revert takes the invalid commits out of
 * the log, and lists the objects that they touched. It then makes the first sentence true again, by comparing each
 * listed row with a `Replay` of what is left:
 *
 * - A device that may write took the work in good faith. It signs again what the row has and the replay lacks.
 * - Any other device copies its user's part of that to a private folder, and then sets the row to what the replay says.
 *   All is copied before any row is set, so the copies have the paths that the user knows.
 *
 * A row that has more than a replay because its object was forgotten elsewhere is listed too, and settled in the same way.
 */
import type { Job } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import { scan, type Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { countMissing, originOf, recordsIn, type KnowledgeVector } from '../../log/commit.js'
import { deleteSome, keyOf, refOf, storeKey } from '../../log/keys.js'
import { isClearing, type Store } from '../../log/stores.js'
import type { StoreRecord } from '../../members/rights.js'
import { joinStates, type Body, type ObjectState } from '../../model/object.js'
import { dotsOf, hasSeen, type Version } from '../../model/register.js'
import type { Mismatch } from '../../snapshots/forgetting.js'
import { isReverting, Replay } from '../../snapshots/replay.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import type { Recomputed } from '../../tree/tree.js'
import { isPublished } from './acceptance.js'
import { workIn, type Rescuer, type Work } from './rescue.js'
import { isForeignMove, signAgain, signRecords } from './sign-again.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'stores'
  | 'history'
  | 'unlisted'
  | 'localContent'
  | 'tree'
  | 'log'
  | 'memberLog'
  | 'outbox'
  | 'author'
>

/** The objects that one reading of the log is for. This bounds the memory that a very large revert takes. */
const BATCH = 50_000
const STEP = 256
const RECORDS_PER_STEP = 2048
const SNAPSHOT_BUSY_MS = 200

/** `forgotten`: the row is listed only because its object was forgotten, and not for any invalid commit. */
type Mark = true | 'forgotten'

interface Batch {
  readonly list: Table<Mark>
  readonly keys: string[]
  readonly replay: Replay
}

export class Reverter {
  /** Emitted after the transaction in which a store stops `isRescuing`. */
  readonly rescued = new Signal()
  readonly job: Job
  private readonly toRescue: Table<Mark>
  private readonly toRecompute: Table<Mark>
  private readonly retracting: Table<KnowledgeVector>
  /** The stores of which every object is being listed, each with the last key that was. */
  private readonly listing: Table<string>
  private batch: Batch | undefined

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly snapshotStore: SnapshotStore,
    private readonly rescuer: Rescuer,
  ) {
    const { database, jobs, outbox, stores } = replica
    this.toRescue = database.table('to rescue')
    this.toRecompute = database.table('to recompute')
    this.retracting = database.table('retracting')
    this.listing = database.table('to revert whole')
    this.job = jobs.addResumable('take back refused changes', () => this.step())
    outbox.refused.on((store, records) => this.list(store, records))
    replica.tree.remembered.on((row, isLocal) => this.remember(row, isLocal))
    for (const signal of [stores.changed, outbox.committed, vfs.publisher.finished, snapshotStore.changed])
      signal.on(() => stores.all().some(({ number }) => isReverting(database, number)) && this.job.wake())
  }

  /**
   * Inside a transaction: begins to take back the store's invalid commits, and new files that may not be published.
   * The commits of a writer in `also` are taken back down to the number given there, though they are valid.
   */
  begin(store: Store, also: KnowledgeVector = []): void {
    const { objects, stores, memberLog, identity } = this.replica
    const { number } = store
    for (const [key] of stores.mayWrite(number)
      ? []
      : scan(objects.tables.localCandidates, storeKey(number))) {
      const row = objects.get(refOf(key))
      if (!row?.local || !this.vfs.localObjects.isNew(row) || this.toRecompute.get(key)) continue
      this.toRescue.put(key, true)
      this.job.wake()
    }
    // A device that is out itself takes no commit back, so its folder stays as it was.
    const isOut = !!store.dismissedBy || !stores.roleOf(store, identity.certificate)
    if (isOut || memberLog.cut(store).length + also.length === 0) return
    // With its root listed, the store counts as reverting even if the commits are empty, so it makes no snapshot.
    this.toRescue.put(keyOf(objects.rootFolder(number)), true)
    this.retracting.put(storeKey(number), [...(this.retracting.get(storeKey(number)) ?? []), ...also])
    this.retractSome(store)
    this.job.wake()
  }

  /** Whether the store may hold work that is in no commit any more, and has yet to be copied or signed again. */
  isRescuing({ number }: Store): boolean {
    return this.toRescue.range({ prefix: storeKey(number), limit: 1 }).length > 0
  }

  /**
   * Inside a transaction: lists a row that has more than a snapshot which forgets. Nothing proves that the rest was
   * deleted, so a device that cannot sign it again first copies what shows. A server keeps that when it sets the row.
   */
  settle({ store, row, valid }: Mismatch): void {
    const { stores, identity } = this.replica
    const unknown =
      identity.isServer || stores.mayWrite(row.store) ? [] : this.heldBeyond(row, joinAll(valid))
    this.rescuer.keep(store, 'forgotten', [[row, dotsOf(unknown)]])
    this.listRow(row)
  }

  /** The versions that show and have their content here, and that `valid` has not seen. */
  private heldBeyond(row: Row, valid: ObjectState): Version<Body>[] {
    const heads = row.slot ? (row.state.body?.heads ?? []) : []
    return heads.filter(
      ({ dot, value }) => !hasSeen(valid.body, dot) && this.replica.localContent.isCopy(row, value),
    )
  }

  /**
   * A change of this device's own is preceded by the rest of its row. If the change came first, the devices that cannot
   * sign would take all else that they have of the object for invalid, and drop its history.
   */
  private remember(row: Row, isLocal: boolean): void {
    const { stores, identity } = this.replica
    const signs = isLocal && stores.mayWrite(row.store)
    if (signs) signRecords(this.replica, row, {}, true)
    if (!signs || row.state.place?.heads.some((it) => isForeignMove(it, identity.device))) this.listRow(row)
  }

  private listRow(row: Row): void {
    if (!this.toRescue.get(keyOf(row))) this.toRescue.put(keyOf(row), 'forgotten')
    this.job.wake()
  }

  private list({ number: store }: Store, records: readonly StoreRecord[]): void {
    for (const id of new Set(records.flatMap((record) => ('object' in record ? record.object : []))))
      this.toRescue.put(keyOf({ store, id }), true)
    this.job.wake()
  }

  /** Takes the latest invalid commits out of the log. After the last of them, it drops what still names any. */
  private retractSome(store: Store): void {
    const { log, memberLog, unlisted } = this.replica
    this.batch = undefined
    let left = RECORDS_PER_STEP
    const also = this.retracting.get(storeKey(store.number)) ?? []
    for (const { writer, sequence: valid } of [...memberLog.cut(store), ...also]) {
      for (; log.sequenceOf(store, writer) > valid; left--) {
        if (left <= 0) return
        const taken = log.retractLast(store, writer)
        // Commits that are no longer stored may have touched any object.
        if (!taken.isWhole) this.listing.put(storeKey(store.number), '')
        const records = taken.commits.flatMap(recordsIn)
        this.list(store, records)
        left -= records.length
      }
    }
    this.retracting.delete(storeKey(store.number))
    const isInvalid = (commits: KnowledgeVector): boolean => countMissing(commits, log.knowledge(store)) > 0
    this.snapshotStore.retract(store, ({ writers }) => isInvalid(writers))
    // History is asked only of a peer that has these heads, and nobody will have an invalid one.
    const owed = unlisted.in(store.number)
    if (owed && isInvalid(owed.heads.map(originOf))) unlisted.set(store, { ...owed, heads: log.heads(store) })
  }

  private step(): boolean {
    const { database, stores } = this.replica
    database.onRollback(() => (this.batch = undefined))
    if (stores.all().some((store) => isReverting(database, store.number) && this.advance(store))) return true
    this.batch = undefined
    return false
  }

  /** Returns false if the store must wait for something else. */
  private advance(store: Store): boolean {
    const { objects, stores, database } = this.replica
    const prefix = storeKey(store.number)
    if (isClearing(store))
      return [this.retracting, this.listing, this.toRescue, this.toRecompute].some((table) =>
        deleteSome(table, prefix, STEP),
      )
    if (this.retracting.get(prefix)) {
      this.retractSome(store)
      return true
    }
    const after = this.listing.get(prefix)
    if (after !== undefined) {
      const page = objects.tables.rows.range({ prefix, after: after || undefined, limit: STEP })
      for (const [key, row] of page) if (!row.local) this.toRescue.put(key, true)
      const last = page.at(-1)?.[0]
      if (last) this.listing.put(prefix, last)
      else this.listing.delete(prefix)
      return true
    }
    if (this.snapshotStore.isBusy(store)) {
      this.job.wake(SNAPSHOT_BUSY_MS)
      return false
    }
    const writes = stores.mayWrite(store.number)
    if (!writes && !isPublished(this.replica, this.vfs, store)) return false
    const list = this.isRescuing(store) ? this.toRescue : this.toRecompute
    // Without a snapshot in place of the commits that have gone, a replay lacks valid records too. Copying or signing
    // too much does no harm, but rows must not be set from it.
    if (list === this.toRecompute && !writes && !this.snapshotStore.coversFloor(store)) return false

    const { keys, replay } = this.batchFor(store, list)
    if (!replay.catchUp()) return true
    const lost = { forgotten: [] as Work[], refused: [] as Work[] }
    for (const key of keys.splice(-STEP).reverse()) {
      const row = objects.get(refOf(key))
      const valid = row && replay.objectsOf(row)
      if (row && !valid) continue
      const mark = list.get(key) ?? true
      list.delete(key)
      if (!row || !valid || row.forgotten) continue
      if (writes) signAgain(this.replica, store, row, joinAll(valid), valid.length > 1)
      else if (list === this.toRecompute) this.recompute(row, valid, mark)
      else {
        if (this.toRecompute.get(key) !== true) this.toRecompute.put(key, mark)
        const state = joinAll(valid)
        // Local-only files are in no commit, so they are listed along with a folder that an invalid commit made.
        for (const child of row.state.place && !state.place ? objects.children(row) : [])
          if (child.local && !this.toRecompute.get(keyOf(child))) this.toRescue.put(keyOf(child), mark)
        if (!this.replica.identity.isServer)
          lost[mark === true ? 'refused' : mark].push(this.lostWork(row, state))
      }
    }
    for (const cause of ['forgotten', 'refused'] as const) this.rescuer.keep(store, cause, lost[cause])
    if (list === this.toRescue && !this.isRescuing(store)) database.afterCommit(() => this.rescued.emit())
    return true
  }

  private batchFor(store: Store, list: Table<Mark>): Batch {
    const { batch, replica } = this
    if (batch?.list === list && batch.replay.store.log === store.log && !batch.replay.isOutdated)
      if (batch.keys.length > 0) return batch
    const keys = list.range({ prefix: storeKey(store.number), limit: BATCH }).map(([key]) => key)
    const rows = keys.flatMap((key) => replica.objects.get(refOf(key)) ?? [])
    const replay = new Replay(replica, this.snapshotStore, store, rows)
    return (this.batch = { list, keys: keys.reverse(), replay })
  }

  private lostWork(row: Row, valid: ObjectState): Work {
    return workIn(this.replica, row, ({ dot }) => (isFolder(row) ? !!valid.place : hasSeen(valid.body, dot)))
  }

  /** What was only forgotten is valid, so it stays in the history of an object that goes on. */
  private recompute(row: Row, valid: readonly [Recomputed, ...Recomputed[]], mark: Mark): void {
    const state = joinAll(valid)
    const { identity, tree } = this.replica
    const isAbsent = Object.keys(state).length === 0
    // A server makes no private copy, and may have the last one.
    const leftover = identity.isServer && mark === 'forgotten' ? this.heldBeyond(row, state) : []
    if (leftover.length > 0 && isAbsent && valid.every(({ aliases }) => !aliases)) return tree.forget(row)
    if (leftover.length > 0) tree.setAside(row, leftover)
    if (mark === true || isAbsent) this.dropPast(row, state)
    tree.replace(row, valid)
  }

  /** Drops the versions that `state` has not seen. */
  private dropPast(row: Row, state: ObjectState): void {
    const { history, localContent, identity } = this.replica
    // A server makes no private copy, so it keeps the content for its user's devices to fetch.
    for (const { dot, value } of identity.isServer ? [] : history.bodies(row))
      if (!hasSeen(state.body, dot)) localContent.kept.disown(row, value.content)
    for (const { record } of [...history.pasts(row)]) {
      if (hasSeen(state[record.type], record.version.dot)) continue
      history.forget(row.store, record)
      history.forgetVacated(row.store, record)
    }
  }
}

function joinAll(objects: readonly Recomputed[]): ObjectState {
  return objects.map(({ state }) => state).reduce(joinStates)
}
