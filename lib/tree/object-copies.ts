import type { Database, Table } from '../db/database.js'
import { keyOf } from '../log/keys.js'
import { ROOT_STORE, type Store, type Stores } from '../log/stores.js'
import type { ObjectId, StoreId } from '../model/ids.js'
import { attributesOf } from '../model/migration.js'
import type { Part } from '../model/object.js'
import { destinationOf, winningPlace } from '../model/places.js'
import type { Objects } from './objects.js'
import type { Row } from './rows.js'

/** Finds the rows that an object has in other stores, and lists the objects whose migration may be unfinished. */
export class ObjectCopies {
  /** `UnfinishedMigrations` works through this list. */
  readonly unfinished: Table<true>

  constructor(
    database: Database,
    private readonly stores: Stores,
    private readonly objects: Objects,
  ) {
    this.unfinished = database.table('strays')
  }

  /** The store that the row has left for, by its own store's record. */
  destinationOf(row: Row): StoreId | undefined {
    const [place, store] = [winningPlace(row.state), this.stores.get(row.store)]
    return place && store && destinationOf(place.value, store.id)
  }

  /** A file that moved to another store leaves a row in this store's trash, though nobody deleted it. */
  hasEmigrated(row: Row): boolean {
    return !row.slot && !!this.destinationOf(row)
  }

  /** The object's row in another store, under any of its ids. A folder that was shared is the root of its store. */
  copyInOtherStore(row: Row, store: Store): Row | undefined {
    const ids = [row.id, ...(row.aliases ?? [])]
    const rows = ids.flatMap((id) => this.objects.get({ store: store.number, id }) ?? [])
    const isRoot = ids.some((id) => id === store.access.founding?.folder)
    return rows.find(({ state }) => state.place) ?? (isRoot ? this.objects.rootFolder(store.number) : rows[0])
  }

  /** The copies that show in other stores, although only one store should have the object. */
  rivalsOf(row: Row): Row[] {
    const { stores, objects } = this
    return stores.all().flatMap(({ number }) => {
      const other = number === row.store ? undefined : objects.get({ store: number, id: row.id })
      return other?.slot && !this.isSharedTwice(row, other) ? other : []
    })
  }

  /** For `RowWriter`: lists a row that may need a decision, and its rivals. */
  reindex(before: Row | undefined, after: Row): void {
    const { stores } = this
    if (after.local || stores.all().length === 1 || !after.state.place) return
    const to = this.destinationOf(after)
    if (!hasMoved(before, after)) {
      const isChanged = (part: Part): boolean => before?.state[part] !== after.state[part]
      if (to && stores.byId(to) && attributesOf(after.id).some(isChanged))
        this.unfinished.put(keyOf(after), true)
    } else if (after.slot) {
      const rivals = this.rivalsOf(after)
      if (to || rivals.length > 0) for (const row of [after, ...rivals]) this.unfinished.put(keyOf(row), true)
    }
  }

  /** Whether both stores were made from one folder, or from two that each held the object. */
  isSharedTwice(one: Row, other: Row): boolean {
    const { stores, objects } = this
    const [first, second] = [one, other].map(({ store }) => stores.get(store)?.access.founding?.folder)
    if (!first || !second) return false
    const source = objects.get({ store: ROOT_STORE, id: one.id })
    const isIn = (id: ObjectId): boolean =>
      !!source && objects.isWithin(source, { store: ROOT_STORE, id: objects.resolve(ROOT_STORE, id) })
    return first === second || (isIn(first) && isIn(second))
  }
}

/** Whether a write changed the row's places, or whether it shows. */
export function hasMoved(before: Row | undefined, after: Row): boolean {
  return !before?.slot !== !after.slot || before?.state.place !== after.state.place
}
