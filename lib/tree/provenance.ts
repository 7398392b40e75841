import { ROOT_STORE, type Store } from '../log/stores.js'
import { userRole, writes } from '../members/access.js'
import type { ObjectId } from '../model/ids.js'
import type { Migration, Place } from '../model/object.js'
import { compareMigrations } from '../model/places.js'
import type { VersionRecord } from '../model/records.js'
import { dotsOf, type Version } from '../model/register.js'
import { laneOf } from '../model/version-vector.js'
import type { Replica } from './replica.js'
import type { Row } from './rows.js'

interface Claim {
  readonly object: ObjectId
  readonly version: Version<Place>
}

/** The places by which a journey began. They say who made it, so they are kept for as long as it is the latest. */
export function departuresIn(records: readonly VersionRecord[], journey: Migration | undefined): Claim[] {
  const claims = records.flatMap((record): Claim[] =>
    journey && record.type === 'place' && compareMigrations(record.version.value.journey, journey) === 0
      ? [record]
      : [],
  )
  const dots = new Set(claims.map(({ version }) => version.dot))
  return claims.filter(({ version }) => !version.follows.some((dot) => dots.has(dot)))
}

/**
 * Whether what one store says of a journey may be acted on in another, where the object is `other`. It may if
 * the journey was begun for that very object by someone who may write there. Later places repeat the journey,
 * and an alias lends it to another id, so the winning place's author proves nothing.
 */
export function isVouchedFor(replica: Replica, claimed: Row, journey: Migration, other: Row): boolean {
  const { stores, identity } = replica
  const store = stores.get(other.store) as Store
  const ids = [other.id, ...(other.aliases ?? []), store.access.founding?.folder]
  return departuresIn([...replica.history.records(claimed, 'place')], journey).some(({ object, version }) => {
    const mover = identity.certificateOf(version.device)?.user.id
    return ids.includes(object) && !!mover && writes(userRole(store.access, store.id, mover))
  })
}

/** Whether two rows with one id descend from one object. Someone who knows only the id cannot make it seem so. */
export function haveCommonPast(one: Row, other: Row): boolean {
  const lanesOf = ({ state }: Row): string[] =>
    [state.body, state.mode].flatMap((it) => [...dotsOf(it?.heads), ...(it?.replaced ?? [])]).map(laneOf)
  const lanes = new Set(lanesOf(one))
  return lanesOf(other).some((lane) => lanes.has(lane))
}

/**
 * Whether an object is in two shares because two of a user's devices, while apart, each shared a folder that held it.
 * It then stays in both. Neither device was asked to take it from the members of the other share.
 */
export function wasSharedTwice({ stores, objects }: Replica, one: Row, other: Row): boolean {
  const [first, second] = [one, other].map(({ store }) => stores.get(store)?.access.founding?.folder)
  if (!first || !second) return false
  const source = objects.get({ store: ROOT_STORE, id: one.id })
  const isIn = (id: ObjectId): boolean =>
    !!source && objects.isWithin(source, { store: ROOT_STORE, id: objects.resolve(ROOT_STORE, id) })
  return first === second || (isIn(first) && isIn(second))
}
