import { keyOf } from '../log/keys.js'
import { kindOf, type Name } from '../model/ids.js'
import type { Place } from '../model/object.js'
import { isDeletion, winningPlace } from '../model/places.js'
import type { Version } from '../model/register.js'
import type { Uses } from './replica.js'
import type { Row } from './rows.js'

type Parts = Uses<'objects' | 'history'>

/** The record by which a user deleted it, if it is in the trash and can be restored. */
export function deletionOf({ history }: Parts, row: Row): Version<Place> | undefined {
  const place = history.trashedSince(row) === undefined ? undefined : winningPlace(row.state)
  return place && isDeletion(place.value) && kindOf(row.id) !== 'anchor' ? place : undefined
}

export function unique(rows: Iterable<Row>): Row[] {
  return [...new Map([...rows].map((row) => [keyOf(row), row])).values()]
}

/** What was deleted from a folder, latest first. */
export function deletedIn(replica: Parts, folder: Row, name?: Name): Row[] {
  const { history, objects } = replica
  const inner = objects.inner(folder)
  return unique(history.formerChildren(inner, name))
    .filter((row) => {
      const at = deletionOf(replica, row) && objects.positionOf(row)
      return at?.parent === inner.id && (name === undefined || at.name === name)
    })
    .sort((a, b) => (deletionOf(replica, b)?.time ?? 0) - (deletionOf(replica, a)?.time ?? 0))
}
