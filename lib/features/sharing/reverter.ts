/**
 * Takes back the commits that turn out to be invalid, because their author had lost the right to write.
 *
 * A store's rows are the join of its snapshots, its commits and its outbox. `revert` takes the invalid commits out of
 * the log at once, and lists the objects that they touched. A job then makes the first sentence true again, by
 * comparing each listed row with a `Replay` of what is left:
 *
 * - A device that may write took the work in good faith. It signs again what the row has and the replay lacks.
 * - Any other device copies its user's part of that to a private folder, and then sets the row to what the replay says.
 *   All is copied before any row is set, so the copies have the paths that the user knows.
 */
import type { Job } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import { scan, type Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { originOf, recordsIn, sequencesOf, type KnowledgeVector } from '../../log/commit.js'
import { deleteSome, keyOf, refOf, storeKey } from '../../log/keys.js'
import { isClearing, type Store } from '../../log/stores.js'
import type { StoreRecord } from '../../members/rights.js'
import { joinStates, type ObjectState, type Place } from '../../model/object.js'
import {
  destinationOf,
  homeOf,
  isTrashed,
  trashedPlace,
  winningPlace,
  compareMigrations,
  migrationOf,
} from '../../model/places.js'
import { aliasRecords, recordsOf, type ObjectRecord } from '../../model/records.js'
import { authorOf, hasSeen, type Version } from '../../model/register.js'
import { coversInOrder } from '../../model/version-vector.js'
import { isReverting, Replay } from '../../snapshots/replay.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { Recomputed } from '../../tree/tree.js'
import { isContribution, isOwn, isPublished, type Rescuer, type Wanted } from './rescue.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'stores'
  | 'history'
  | 'unlisted'
  | 'localContent'
  | 'tree'
  | 'log'
  | 'outbox'
  | 'author'
>

/** The objects that one reading of the log is for. This bounds the memory that a very large revert takes. */
const BATCH = 50_000
const STEP = 256
const SNAPSHOT_BUSY_MS = 200

/** `orphan`: the folder that it is in is about to go, so its valid versions will not show either. */
type Mark = true | 'orphan'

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
    this.listing = database.table('to revert whole')
    this.job = jobs.addResumable('take back refused changes', () => this.step())
    outbox.refused.on((store, records) => this.list(store, records))
    for (const signal of [stores.changed, outbox.committed, vfs.publisher.finished, snapshotStore.changed])
      signal.on(() => stores.all().some(({ number }) => isReverting(database, number)) && this.job.wake())
  }

  /** Inside a transaction: takes back each commit of a writer in `cut` that comes after the number given there. */
  revert(store: Store, cut: KnowledgeVector): void {
    const { log, objects, unlisted } = this.replica
    const last = sequencesOf(cut)
    const exceeds = (vector: KnowledgeVector): boolean =>
      vector.some(({ writer, sequence }) => sequence > (last.get(writer) ?? Infinity))
    if (!exceeds(log.knowledge(store))) return
    // Commits that are no longer stored may have touched any object.
    if (exceeds(log.floor(store))) {
      this.listing.put(storeKey(store.number), '')
      this.toRescue.put(keyOf(objects.rootFolder(store.number)), true)
    }
    log.retract(store, cut, (commit) => this.list(store, recordsIn(commit)))
    this.snapshotStore.retract(store, ({ writers }) => exceeds(writers))
    // History is asked only of a peer that has these heads, and nobody will have an invalid one.
    const owed = unlisted.in(store.number)
    if (owed && exceeds(owed.heads.map(originOf))) unlisted.set(store, { ...owed, heads: log.heads(store) })
    this.batch = undefined
    this.job.wake()
  }

  /** Inside a transaction: lists the new files that were yet to be replicated when the user lost the right to write. */
  revertUnpublished({ number }: Store): void {
    const { objects } = this.replica
    for (const [key] of scan(objects.tables.localCandidates, storeKey(number))) {
      const row = objects.get(refOf(key))
      if (!row?.local || !this.vfs.localObjects.isNew(row) || this.toRecompute.get(key)) continue
      this.toRescue.put(key, true)
      this.job.wake()
    }
  }

  /** Whether the store may hold work that is in no commit any more, and has yet to be copied or signed again. */
  isRescuing({ number }: Store): boolean {
    return this.toRescue.range({ prefix: storeKey(number), limit: 1 }).length > 0
  }

  private list({ number: store }: Store, records: readonly StoreRecord[]): void {
    for (const id of new Set(records.flatMap((record) => ('object' in record ? record.object : []))))
      this.toRescue.put(keyOf({ store, id }), true)
    this.job.wake()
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
      return [this.listing, this.toRescue, this.toRecompute].some((table) => deleteSome(table, prefix, STEP))
    const after = this.listing.get(prefix)
    if (after !== undefined) {
      const page = objects.tables.rows.range({ prefix, after: after || undefined, limit: STEP })
      for (const [key] of page) this.toRescue.put(key, true)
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
    const lost: [Row, Wanted][] = []
    for (const key of keys.splice(-STEP).reverse()) {
      const row = objects.get(refOf(key))
      const valid = row && replay.objectsOf(row)
      if (row && !valid) continue
      const mark = list.get(key)
      list.delete(key)
      if (!row || !valid) continue
      if (writes) this.signAgain(store, row, valid)
      else if (list === this.toRecompute) this.recompute(row, valid)
      else {
        this.toRecompute.put(key, true)
        const state = joinAll(valid)
        // Valid work can lie in a file or a folder that an invalid commit made. Unless an editor signs that again, it
        // shows nowhere.
        const place = winningPlace(state)?.value
        const staysThere = !!place && objects.resolve(row.store, homeOf(place).parent) === row.slot?.parent
        const vanishes = !!row.state.place && (!place || (mark === 'orphan' && staysThere))
        for (const child of vanishes ? objects.children(row) : [])
          if (!child.local || !this.toRecompute.get(keyOf(child))) this.toRescue.put(keyOf(child), 'orphan')
        if (!this.replica.identity.isServer) lost.push([row, this.lostWork(row, vanishes ? {} : state)])
      }
    }
    if (lost.length > 0) this.rescuer.keep(store, 'refused', lost)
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

  /** Picks the versions that are about to go, and that the user made or another device counts on this one for. */
  private lostWork(row: Row, valid: ObjectState): Wanted {
    const { replica } = this
    const { identity, localContent, history } = replica
    const bodies = new Map(history.bodies(row).map((version) => [version.dot, version]))
    return ({ dot, device }) => {
      if (row.local) return true
      const version = bodies.get(dot)
      if (!version) return !valid.place && isOwn(replica, device)
      const { value } = version
      if (hasSeen(valid.body, dot)) return false
      if (localContent.kept.has(row.store, value.content)) return true
      // What another of the user's devices wrote, and this one lacks, is left to that device.
      const isHere = value.content.size === 0 || localContent.isCopy(row, value)
      const isOurs = [device, winningPlace(row.state)?.device].includes(identity.device)
      return (isHere || isOurs) && isContribution(replica, row, version)
    }
  }

  private recompute(row: Row, valid: readonly [Recomputed, ...Recomputed[]]): void {
    const { history, localContent, identity, tree } = this.replica
    const state = joinAll(valid)
    // A server makes no private copy, so it keeps the content for its user's devices to fetch.
    for (const { dot, value } of identity.isServer ? [] : history.bodies(row))
      if (!hasSeen(state.body, dot)) localContent.kept.disown(row, value.content)
    for (const { record } of [...history.pasts(row)]) {
      if (hasSeen(state[record.type], record.version.dot)) continue
      history.forget(row.store, record)
      history.forgetVacated(row.store, record)
    }
    tree.replace(row, valid)
  }

  /** The records keep their dots, so it does no harm if several devices do this, or the cut is raised later. */
  private signAgain(store: Store, row: Row, valid: readonly Recomputed[]): void {
    const { history, author, outbox, identity } = this.replica
    if (row.local) return
    const state = joinAll(valid)
    const isNews = (record: ObjectRecord): boolean => {
      if (record.type === 'alias') return valid.length > 1
      if (record.type !== 'replaced') return !hasSeen(state[record.type], record.version.dot)
      return record.vector.some((dot) => !coversInOrder(state[record.part]?.replaced ?? [], dot))
    }
    const isForeignMove = (version: Version<Place>): boolean =>
      !!version.value.journey && authorOf(version) !== identity.device
    const moves = row.state.place?.heads.filter((it) => isForeignMove(it) && !hasSeen(state.place, it.dot))
    const past = [...history.records(row)].filter(({ type, version }) =>
      coversInOrder(row.state[type]?.replaced ?? [], version.dot),
    )
    const records = [...aliasRecords(row.id, row.aliases), ...past, ...recordsOf(row.id, row.state)]
    const news = records.filter((it) => isNews(it) && !(it.type === 'place' && isForeignMove(it.version)))
    if (news.length > 0) outbox.add(row.store, news)
    const replaced = state.place?.heads.filter(({ dot }) =>
      coversInOrder(row.state.place?.replaced ?? [], dot),
    )
    for (const move of moves ?? []) {
      const isInherited = compareMigrations(move.value.journey, migrationOf(state)) === 0
      const place = isInherited ? move.value : withinStore(move.value, store)
      const version = author.version({ heads: [move, ...(replaced ?? [])], replaced: [] }, place)
      author.addRecords(row.store, [{ type: 'place', object: row.id, version }])
    }
  }
}

/**
 * Devices act on who moved an object between stores, with that user's rights. So another's move is not signed
 * as such: what it did in this store is signed as an ordinary move or deletion.
 */
function withinStore(place: Place, { id }: Store): Place {
  const hasLeft = isTrashed(place) && destinationOf(place, id)
  return { ...(hasLeft ? trashedPlace(place, homeOf(place), place.seen ?? []) : place), journey: undefined }
}

function joinAll(objects: readonly Recomputed[]): ObjectState {
  return objects.map(({ state }) => state).reduce(joinStates)
}
