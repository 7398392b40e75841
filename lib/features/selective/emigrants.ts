import { ROOT_STORE, type Store } from '../../log/stores.js'
import { destinationOf, winningPlace } from '../../model/places.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/**
 * Another device can move a file to another store without having its content. If this device has a copy, it must
 * keep that copy for the new store and serve it there, even where it keeps the file only on demand.
 */
export function followEmigrants({ stores, localContent, history, grants, identity, rows }: Replica): void {
  /** The store to which another device has moved the file, if this device has that store. */
  const destination = (row: Row): Store | undefined => {
    const [place, from] = [winningPlace(row.state), stores.get(row.store)]
    if (!place?.value.journey || !from || place.device === identity.device) return undefined
    const id = destinationOf(place.value, from.id)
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
    if (!before?.slot || !after || after.slot || !winningPlace(after.state)?.value.journey) return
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
