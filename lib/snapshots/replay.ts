import { must } from '../base/assert.js'
import type { Database } from '../db/database.js'
import { sequencesOf, type Writer } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import { decodePage } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import type { Hash, ObjectId, StoreNumber } from '../model/ids.js'
import { joinStates, type ObjectState } from '../model/object.js'
import { joinRecord, type AliasRecord, type ObjectRecord } from '../model/records.js'
import { attributedRecordsOf } from '../tree/attribution.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Recomputed } from '../tree/tree.js'
import type { SnapshotStore } from './snapshot-store.js'

const RECORDS_PER_STEP = 4096

/** Whether some rows have yet to follow a log that commits were taken out of. This needs no running daemon. */
export function isReverting(database: Database, store: StoreNumber): boolean {
  return (['to rescue', 'to recompute'] as const).some(
    (name) => database.table(name).range({ prefix: storeKey(store), limit: 1 }).length > 0,
  )
}

/**
 * Works out what a store's snapshots and commits say of some objects, without looking at their rows. It only reads,
 * a little at a time, so it can be thrown away and begun again at any moment.
 */
export class Replay {
  /** The join of the records that name each id. Aliases are kept apart, since some may turn out not to hold. */
  private readonly states = new Map<ObjectId, ObjectState>()
  private readonly aliases = new Map<ObjectId, AliasRecord[]>()
  private readonly snapshots: string
  private readonly pages: Hash[]
  private readonly covered: ReadonlyMap<Writer, number>
  private position = 0

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'history' | 'log'>,
    private readonly snapshotStore: SnapshotStore,
    readonly store: Store,
    rows: Iterable<Pick<Row, 'id' | 'aliases'>>,
  ) {
    for (const { id, aliases = [] } of rows) for (const each of [id, ...aliases]) this.states.set(each, {})
    this.snapshots = snapshotStore.idsOf(store).join()
    this.pages = snapshotStore.of(store).flatMap(({ pages }) => pages)
    // Of two commits with one number, a snapshot may hold only one. But a commit that it does cover would bring back
    // what it has forgotten, and where anything is, each device joins the snapshot that follows a fork.
    const forked = snapshotStore.forgets(store) ? new Set<Writer>() : replica.log.forkedWriters(store)
    this.covered = sequencesOf(snapshotStore.reach(store).filter(({ writer }) => !forked.has(writer)))
  }

  /** A new snapshot lets commits and pages go that may not have been read yet. */
  get isOutdated(): boolean {
    return this.snapshotStore.idsOf(this.store).join() !== this.snapshots
  }

  /** Reads on, and returns whether it has read all. Call it again before each use, for commits that are new. */
  catchUp(): boolean {
    const { log } = this.replica
    const { store } = this
    for (let left = RECORDS_PER_STEP; left > 0; left--) {
      const hash = this.pages.pop()
      if (hash) {
        left -= this.join(decodePage(must(this.snapshotStore.page(store, hash), 'a snapshot has its pages')))
      } else if (this.position < log.length(store)) {
        const commit = log.at(store, ++this.position)
        if (commit && commit.sequence > (this.covered.get(commit.writer) ?? 0))
          left -= this.join(attributedRecordsOf(this.replica, store, commit))
      } else return true
    }
    return false
  }

  /**
   * The objects that a row stands for, its own first. There are several if they were aliased only by records that are
   * gone. Undefined if the row has gained an alias since the replay began.
   */
  objectsOf(row: Row): [Recomputed, ...Recomputed[]] | undefined {
    const ids = [row.id, ...(row.aliases ?? [])]
    if (!ids.every((id) => this.states.has(id))) return undefined
    const groups = new Map(ids.map((id) => [id, [id]]))
    const groupOf = (id: ObjectId): ObjectId[] => groups.get(id) ?? []
    for (const { object, target } of ids.flatMap((id) => this.aliases.get(id) ?? [])) {
      const joined = [...new Set([...groupOf(object), ...groupOf(target)])].sort()
      for (const id of joined) groups.set(id, joined)
    }
    const objectOf = (group: readonly ObjectId[]): Recomputed => ({
      id: must(group.at(-1), 'a group has a member'),
      aliases: group.length > 1 ? group.slice(0, -1) : undefined,
      state: group.map((id) => this.states.get(id) ?? {}).reduce(joinStates),
    })
    const own = groupOf(row.id)
    return [objectOf(own), ...[...new Set(groups.values())].filter((group) => group !== own).map(objectOf)]
  }

  private join(records: readonly ObjectRecord[]): number {
    for (const record of records) {
      const state = this.states.get(record.object)
      if (!state) continue
      if (record.type !== 'alias') this.states.set(record.object, joinRecord(state, record))
      else this.aliases.set(record.object, [...(this.aliases.get(record.object) ?? []), record])
    }
    return records.length
  }
}
