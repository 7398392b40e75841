import type { Store } from '../../log/stores.js'
import type { DeviceId } from '../../model/ids.js'
import type { ObjectState, Place } from '../../model/object.js'
import {
  compareMigrations,
  destinationOf,
  homeOf,
  isTrashed,
  migrationOf,
  trashedPlace,
} from '../../model/places.js'
import { aliasRecords, recordsOf, type ObjectRecord } from '../../model/records.js'
import { authorOf, hasSeen, type Version } from '../../model/register.js'
import { coversInOrder } from '../../model/version-vector.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/**
 * Signs, as this device's, the records that a row has and its `valid` state lacks. They keep their dots, so it does no
 * harm if several devices do this, or if their commits become valid again.
 */
export function signAgain(
  replica: Uses<'history' | 'author' | 'outbox' | 'identity'>,
  store: Store,
  row: Row,
  valid: ObjectState,
  lacksAliases: boolean,
): void {
  if (row.local) return
  const { author, identity } = replica
  signRecords(replica, row, valid, lacksAliases)
  const { heads = [], replaced = [] } = row.state.place ?? {}
  const overruled = valid.place?.heads.filter(({ dot }) => coversInOrder(replaced, dot)) ?? []
  for (const move of heads.filter(
    (it) => isForeignMove(it, identity.device) && !hasSeen(valid.place, it.dot),
  )) {
    const isInherited = compareMigrations(move.value.journey, migrationOf(valid)) === 0
    const place = isInherited ? move.value : withinStore(move.value, store)
    const version = author.version({ heads: [move, ...overruled], replaced: [] }, place)
    author.addRecords(row.store, [{ type: 'place', object: row.id, version }])
  }
}

/** The part of `signAgain` that changes no row. It leaves out others' moves between stores. */
export function signRecords(
  { history, outbox, identity }: Uses<'history' | 'outbox' | 'identity'>,
  row: Row,
  valid: ObjectState,
  lacksAliases: boolean,
): void {
  const isNews = (record: ObjectRecord): boolean => {
    if (record.type === 'alias') return lacksAliases
    if (record.type === 'replaced')
      return record.vector.some((dot) => !coversInOrder(valid[record.part]?.replaced ?? [], dot))
    if (record.type === 'place' && isForeignMove(record.version, identity.device)) return false
    return !hasSeen(valid[record.type], record.version.dot)
  }
  const past = [...history.records(row)].filter(({ type, version }) =>
    coversInOrder(row.state[type]?.replaced ?? [], version.dot),
  )
  const news = [...aliasRecords(row.id, row.aliases), ...past, ...recordsOf(row.id, row.state)].filter(isNews)
  if (news.length > 0) outbox.add(row.store, news)
}

export function isForeignMove(version: Version<Place>, self: DeviceId): boolean {
  return !!version.value.journey && authorOf(version) !== self
}

/**
 * Devices act on who moved an object between stores, with that user's rights. So another's move is not signed
 * as such: what it did in this store is signed as an ordinary move or deletion.
 */
function withinStore(place: Place, { id }: Store): Place {
  const hasLeft = isTrashed(place) && destinationOf(place, id)
  return { ...(hasLeft ? trashedPlace(place, homeOf(place), place.seen ?? []) : place), journey: undefined }
}
