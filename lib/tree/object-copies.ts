import type { Table } from '../db/database.js'
import { keyOf } from '../log/keys.js'
import { hasArrived, ROOT_STORE, type Store } from '../log/stores.js'
import { bodyKey } from '../model/branches.js'
import type { ObjectId, StoreId, UserId } from '../model/ids.js'
import { attributesOf } from '../model/migration.js'
import type { Body, Part } from '../model/object.js'
import { destinationOf, migrationOf, winningPlace } from '../model/places.js'
import { authorOf, type Version } from '../model/register.js'
import type { Uses } from './replica.js'
import { isHeld, type Presence, type Row } from './rows.js'

/** Finds the rows that an object has in other stores, and lists the objects whose migration may be unfinished. */
export class ObjectCopies {
  /** `UnfinishedMigrations` works through this list. */
  readonly unfinished: Table<true>

  constructor(private readonly replica: Uses<'stores' | 'objects'>) {
    this.unfinished = replica.database.table('strays')
  }

  /** The store to which the object has emigrated, according to its winning place in this row's store. */
  destinationOf(row: Row): StoreId | undefined {
    const [place, store] = [winningPlace(row.state), this.replica.stores.get(row.store)]
    return place && store && destinationOf(place.value, store.id)
  }

  /** A file that moved to another store leaves a row in this store's trash, though nobody deleted it. */
  hasEmigrated(row: Row): boolean {
    return !row.slot && !!this.destinationOf(row)
  }

  /** The object's row in another store, under any of its ids. A folder that was shared is the root of its store. */
  copyInOtherStore(row: Row, store: Store): Row | undefined {
    const { objects } = this.replica
    const ids = [row.id, ...(row.aliases ?? [])]
    const rows = ids.flatMap((id) => objects.get({ store: store.number, id }) ?? [])
    const isRoot = ids.some((id) => id === store.access.founding?.folder)
    return rows.find(({ state }) => state.place) ?? (isRoot ? objects.rootFolder(store.number) : rows[0])
  }

  /** The copies that show in other stores, although only one store should have the object. */
  contendersOf(row: Row): Row[] {
    const { stores, objects } = this.replica
    return stores.all().flatMap(({ number }) => {
      const other = number === row.store ? undefined : objects.get({ store: number, id: row.id })
      return other?.slot && !this.isSharedTwice(row, other) ? other : []
    })
  }

  /**
   * `RowWriter` calls this with each row that it writes. The row is listed in `unfinished` if it shows although it has
   * emigrated, if it shows in another store too, or if its attributes changed after it emigrated.
   */
  reindex(before: Row | undefined, after: Row): void {
    const { stores } = this.replica
    if (after.local || stores.all().length === 1 || !after.state.place) return
    const to = this.destinationOf(after)
    if (!hasMoved(before, after)) {
      const isChanged = (part: Part): boolean => before?.state[part] !== after.state[part]
      if (to && stores.byId(to) && attributesOf(after.id).some(isChanged))
        this.unfinished.put(keyOf(after), true)
    } else if (after.slot) {
      const contenders = this.contendersOf(after)
      if (to || contenders.length > 0)
        for (const row of [after, ...contenders]) this.unfinished.put(keyOf(row), true)
    }
  }

  /** Whether both stores were made from one folder, or from two that each held the object. */
  isSharedTwice(one: Row, other: Row): boolean {
    const { stores, objects } = this.replica
    const [first, second] = [one, other].map(({ store }) => stores.get(store)?.access.founding?.folder)
    if (!first || !second) return false
    const source = objects.get({ store: ROOT_STORE, id: one.id })
    const isIn = (id: ObjectId): boolean =>
      !!source && objects.isWithin(source, { store: ROOT_STORE, id: objects.resolve(ROOT_STORE, id) })
    return first === second || (isIn(first) && isIn(second))
  }
}

/** Whether a write changed the row's places, or whether it shows. */
function hasMoved(before: Row | undefined, after: Row): boolean {
  return !before?.slot !== !after.slot || before?.state.place !== after.state.place
}

type Parts = Uses<'identity' | 'stores' | 'objects' | 'copies' | 'localContent' | 'grants' | 'history'>

/** When another device moves an object to another store, this device's content and choices follow it there. */
export class MigrationFollower {
  constructor(private readonly replica: Parts) {
    // A snapshot can say that a file has moved to a share before this device has that share. So when a store is added,
    // the content of the files that moved there is offered to it.
    replica.stores.added.on((store) => {
      for (const row of replica.history.trashed())
        if (row.store === ROOT_STORE && this.destination(row)?.number === store.number)
          this.offer(row, row, store)
    })
    replica.stores.changed.on(() => this.passPresenceToAnchors())
  }

  /** `Tree` calls this with each row that it has written. */
  follow(before: Row | undefined, after: Row): void {
    const { localContent } = this.replica
    if (after.presence && !after.local && hasMoved(before, after)) this.passPresence(after, after.presence)
    if (!before?.slot || after.slot || !migrationOf(after.state)) return
    const to = this.destination(after)
    if (to) return this.offer(before, after, to)
    // The file has moved to a store that this device does not have yet. A row that leaves the tree forgets what it
    // holds, so the content is marked as kept, and can be offered when that store arrives.
    for (const head of before.state.body?.heads ?? [])
      if (localContent.isCopy(before, head.value)) localContent.kept.add(before, head)
  }

  /**
   * Notes which user sent a version, for `LocalContent.mayReuse`. If this device wrote that version, another has moved
   * or copied it here, perhaps without its content. This device may then have the only copy, so it keeps and serves it.
   */
  delivered(row: Row, version: Version<Body>, user: UserId): Row {
    const { identity, localContent, stores, grants } = this.replica
    const { device, value } = version
    const own = device === identity.device
    if ((stores.all().length === 1 && !own) || isHeld(row, value)) return row
    const isHere = (): boolean => this.replica.contents.chunks.isIn(value.content.hash, row.store)
    if (!own || (user !== identity.user.id && !isHere()))
      return localContent.deliveredBy(row, [bodyKey(value)], user)
    localContent.kept.add(row, version)
    grants.add(row, value.content)
    return localContent.deliveredBy(row, [bodyKey(value)])
  }

  /** The store to which another device has moved the file, if this device has that store. */
  private destination(row: Row): Store | undefined {
    const { identity, copies, stores } = this.replica
    const place = winningPlace(row.state)
    const id = place && authorOf(place) !== identity.device && copies.destinationOf(row)
    return id ? stores.byId(id) : undefined
  }

  /**
   * The mover may lack the file's content. If this device has a copy, it keeps that for the new store and serves it
   * there. Only the versions of `moved` count: one that was replaced as the file left is not for the new store's members.
   */
  private offer(row: Row, moved: Row, { number }: Store): void {
    const { localContent, grants } = this.replica
    const target = { store: number, id: row.id }
    for (const head of moved.state.body?.heads ?? []) {
      if (!localContent.isCopy(row, head.value)) continue
      localContent.kept.add(target, head)
      grants.add(target, head.value.content, row.store)
    }
  }

  /** An object that the user has pinned, evicted or expelled on this device stays so in its new store. */
  private passPresence(row: Row, presence: Presence): void {
    const { objects, copies, stores, localContent } = this.replica
    const store = stores.byId(copies.destinationOf(row) ?? '')
    if (!store) return
    const there = objects.outer(
      copies.copyInOtherStore(row, store) ?? objects.blank({ store: store.number, id: row.id }),
    )
    if (there.presence !== presence) localContent.choose(there, presence)
  }

  /**
   * If a folder that was pinned, evicted or expelled here is shared from another device, the share's anchor takes over
   * that choice. This waits for the share's first commit, which says from which folder it was made.
   */
  private passPresenceToAnchors(): void {
    const { objects, stores, localContent } = this.replica
    for (const store of stores.all()) {
      if (hasArrived(store) || !store.access.founding) continue
      const presence = objects.get({ store: ROOT_STORE, id: store.access.founding.folder })?.presence
      const anchor = objects.outer(objects.rootFolder(store.number))
      if (presence && anchor.slot && !anchor.presence)
        this.replica.database.transact(() => localContent.choose(anchor, presence))
    }
  }
}
