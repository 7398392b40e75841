import { userRole, writes } from '../model/access.js'
import type { ObjectId } from '../model/ids.js'
import type { Journey, Place } from '../model/object.js'
import { compareJourneys } from '../model/places.js'
import type { Version } from '../model/register.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'

interface Claim {
  readonly object: ObjectId
  readonly version: Version<Place>
}

/**
 * Whether what one store says of a journey may be acted on in another, where the object is `other`. It may if
 * the journey was begun for that very object by someone who may write there. Later places repeat the journey,
 * and an alias lends it to another id, so the winning place's author proves nothing.
 */
export function isVouchedFor(replica: Replica, claimed: Row, journey: Journey, other: Row): boolean {
  const { stores, identity } = replica
  const store = stores.get(other.store) as Store
  const ids = [other.id, ...(other.aliases ?? []), store.access.founding?.folder]
  const claims = [...replica.history.records(claimed, 'place')].flatMap((record): Claim[] =>
    record.type === 'place' && compareJourneys(record.version.value.journey, journey) === 0 ? [record] : [],
  )
  const dots = new Set(claims.map(({ version }) => version.dot))
  return claims.some(({ object, version }) => {
    const mover = identity.cardOf(version.device)?.user.id
    const begins = !version.follows.some((dot) => dots.has(dot))
    return begins && ids.includes(object) && !!mover && writes(userRole(store.access, store.id, mover))
  })
}
