/** Where an object is, given its concurrent places. */
import { ROOT, TRASH, type Name, type ObjectId, type StoreId } from './ids.js'
import { MAX_DOTS, nextCount } from './limits.js'
import type { Migration, ObjectState, Place, Position } from './object.js'
import { compare, greatest, type Version } from './register.js'
import type { Dot } from './version-vector.js'

const DELETED = 'deleted' as Name

/** The name in the trash of a scratch file that became another file's next version. */
export const ABSORBED = 'absorbed' as Name

/** As opposed to a move to another store, or the end of a scratch file. */
export function isDeletion(place: Place): boolean {
  return isTrashed(place) && place.name === DELETED
}

export function isTrashed(place: Place): boolean {
  return place.parent === TRASH
}

/** The position that a place claims. For one in the trash, that is where the object was deleted from. */
export function homeOf(place: Place): Position {
  const { parent, name } = isTrashed(place) && place.from ? place.from : place
  return { parent, name }
}

/** How the name of a recovered object begins. */
export const RECOVERED = 'Recovered ' as Name

/** Where an object shows if it has content or entries, but no record says where it belongs. */
export function recoveredPosition(id: ObjectId): Position {
  return { parent: ROOT, name: (RECOVERED + id.slice(-8)) as Name }
}

/** A recovered object behaves like a deleted one that a later change keeps showing. */
export function recoveredPlace(id: ObjectId): Place {
  return { parent: TRASH, name: DELETED, moves: 0, born: false, from: recoveredPosition(id) }
}

export function compareMigrations(a: Migration | undefined, b: Migration | undefined): number {
  return compare(a?.count ?? 0, b?.count ?? 0) || compare(a?.store ?? '', b?.store ?? '')
}

/** A migration beats a move, and a move beats a delete. No wall clock takes part. */
export function comparePlaces(a: Version<Place>, b: Version<Place>): number {
  return (
    compareMigrations(a.value.journey, b.value.journey) ||
    Number(isTrashed(b.value)) - Number(isTrashed(a.value)) ||
    a.value.moves - b.value.moves ||
    compare(a.dot, b.dot)
  )
}

export function winningPlace(state: ObjectState): Version<Place> | undefined {
  return greatest(state.place?.heads ?? [], comparePlaces)
}

/** The latest move between stores that this state knows of. */
export function migrationOf(state: ObjectState): Migration | undefined {
  return winningPlace(state)?.value.journey
}

/** Whether the place is the source's half of a migration: in the trash, under the id of the target. */
export function isEmigrant(place: Place): boolean {
  return isTrashed(place) && place.name === (place.journey?.store as string | undefined)
}

/**
 * The versions that a file had on the devices that deleted it or took it to another store. If the file has come back
 * since, what was taken along comes back too, so the earlier move accounts for nothing. That also holds if the file
 * has left again, which shows in a greater count. A move that lost a race with an equal count is undone in its target.
 */
export function seenByDeleters(state: ObjectState): Set<Dot> {
  const winner = winningPlace(state)?.value
  const isUndone = (place: Place): boolean =>
    !!winner &&
    isEmigrant(place) &&
    compareMigrations(place.journey, winner.journey) < 0 &&
    !(isEmigrant(winner) && place.journey?.count === winner.journey?.count)
  return new Set(
    (state.place?.heads ?? []).flatMap(({ value }) => (isUndone(value) ? [] : (value.seen ?? []))),
  )
}

/** Content that no deleter saw keeps a deleted file in the tree. */
export function hasUnseenContent(state: ObjectState): boolean {
  const seen = seenByDeleters(state)
  return (state.body?.heads ?? []).some(({ dot }) => !seen.has(dot))
}

export function movedPlace(old: Place, from: Position, { parent, name }: Position): Place {
  return { parent, name, moves: nextCount(old.moves), born: false, from, journey: old.journey }
}

export function trashedPlace(old: Place, from: Position, seen: readonly Dot[], name = DELETED): Place {
  return { ...movedPlace(old, from, { parent: TRASH, name }), seen: seen.slice(0, MAX_DOTS) }
}

/** Joining or leaving a store counts as a migration of its anchor, so that it beats a concurrent rename. */
export function nextStay(old: Place | undefined, rootStore: StoreId): Migration {
  return { count: nextCount(old?.journey?.count ?? 0), store: rootStore }
}

/** Says again where an object already shows. It counts as no move, so a real one made meanwhile wins. */
export function restatedPlace(old: Place, at: Position): Place {
  const { moves, born, journey } = old
  const from = isTrashed(old) ? undefined : old.from
  return { parent: at.parent, name: at.name, moves, born, from, journey }
}

/** In the trash under the id of the store that it went to, as in the AeroFS paper. */
export function emigrantPlace(old: Place, from: Position, seen: readonly Dot[], to: Migration): Place {
  return { ...trashedPlace(old, from, seen, to.store as string as Name), journey: to }
}

/** The store that an object belongs in by its own record, if that is not `store` and it was not deleted since. */
export function destinationOf(place: Place, store: StoreId): StoreId | undefined {
  const to = place.journey?.store
  return to !== store && (!isTrashed(place) || isEmigrant(place)) ? to : undefined
}
