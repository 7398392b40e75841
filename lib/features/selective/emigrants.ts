/** When another device moves an object to another store, this device's content and choices follow it there. */
import { hasArrived, ROOT_STORE, type Store } from '../../log/stores.js'
import { migrationOf, winningPlace } from '../../model/places.js'
import { hasMoved } from '../../tree/migrator.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

export function followEmigrants(replica: Replica): void {
  followWithPresence(replica)
  followWithContent(replica)
}

/** An object that the user has pinned, evicted or expelled on this device stays so in its new store. */
function followWithPresence({ stores, objects, localContent, migrator, rows, database }: Replica): void {
  rows.migrating.on((before, after) => {
    const to = after?.presence && !after.local && hasMoved(before, after) && migrator.destinationOf(after)
    const store = to && stores.byId(to)
    if (!store) return
    const copy =
      migrator.copyInOtherStore(after, store) ?? objects.blank({ store: store.number, id: after.id })
    const there = objects.outer(copy)
    if (there.presence !== after.presence) localContent.choose(there, after.presence)
  })
  // Which folder a new store was made from is known only once its first commit is here.
  stores.changed.on(() => {
    for (const store of stores.all()) {
      if (hasArrived(store) || !store.access.founding) continue
      const presence = objects.get({ store: ROOT_STORE, id: store.access.founding.folder })?.presence
      const anchor = objects.outer(objects.rootFolder(store.number))
      if (presence && anchor.slot && !anchor.presence)
        database.transact(() => localContent.choose(anchor, presence))
    }
  })
}

/**
 * Another device can move a file without having its content. If this device has a copy, it must keep that copy for
 * the new store and serve it there, even where it keeps the file only on demand.
 */
function followWithContent({
  stores,
  localContent,
  history,
  grants,
  identity,
  migrator,
  rows,
}: Replica): void {
  /** The store to which another device has moved the file, if this device has that store. */
  const destination = (row: Row): Store | undefined => {
    const id = winningPlace(row.state)?.device === identity.device ? undefined : migrator.destinationOf(row)
    return id && stores.byId(id)
  }
  /** One commit can replace a version and move its file. The replaced version is not for the new store's members. */
  const follow = (row: Row, { number }: Store, moved = row): void => {
    const target = { store: number, id: row.id }
    for (const head of moved.state.body?.heads ?? []) {
      if (!localContent.isCopy(row, head.value)) continue
      localContent.kept.add(target, head)
      grants.add(target, head.value.content, row.store)
    }
  }

  rows.migrating.on((before, after) => {
    if (!before?.slot || !after || after.slot || !migrationOf(after.state)) return
    const to = destination(after)
    if (to) return follow(before, to, after)
    // The row forgets what it holds when it leaves the tree, and the new store may not be known yet.
    for (const head of before.state.body?.heads ?? [])
      if (localContent.isCopy(before, head.value)) localContent.kept.add(before, head)
  })
  // A snapshot can bring the move before the anchor of the store that it leads to.
  stores.added.on((store) => {
    for (const row of history.trashed())
      if (row.store === ROOT_STORE && destination(row)?.number === store.number) follow(row, store)
  })
}
