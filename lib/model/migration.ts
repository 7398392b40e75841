/**
 * Decides how to finish a migration: a move of an object from one store to another, which keeps its id. Each store has
 * its own copy of the object, and changes made at the same time as a move can leave it showing in several.
 *
 * The invariant: an object ends up showing only where its latest migration took it. Any other copy gives way, which
 * means that it hands over every version that the surviving copy lacks, and only then leaves. But a migration has no
 * more rights than the user who made it, and moves no version without its bytes. A copy that could give way only
 * by breaking one of those two rules stays where it is.
 *
 * docs/internals/migration.md has the decision table.
 */
import { kindOf, ROOT, type ObjectId, type StoreId } from './ids.js'
import type { Migration, ObjectState, Part, Place } from './object.js'
import { compareMigrations, destinationOf, migrationOf, winningPlace } from './places.js'
import type { VersionRecord } from './records.js'
import { compare, dotsOf, greatest, hasSeen, type Version } from './register.js'
import { laneOf, type Dot } from './version-vector.js'

/** What one device knows of an object in one store. */
export interface ObjectCopy {
  readonly store: StoreId
  /** Its id, and then its other ids: aliases, and the folder that the store was made from. */
  readonly ids: readonly [ObjectId, ...ObjectId[]]
  /** Empty if the store has not heard of the object yet. */
  readonly state: ObjectState
  readonly shows: boolean
  /** The current versions whose bytes are not on this device. */
  readonly lacking: readonly Dot[]
  readonly claims: readonly Claim[]
  /** Whether the store is the user's root store. */
  readonly isPrivate: boolean
  /** Whether this device may write in the store. */
  readonly isWritable: boolean
  /** Whether commits of the store are coming in, so that `state` may be about to change. */
  readonly isPulling: boolean
  /** Whether the user has left the store. It is about to be dropped, with whatever is put there. */
  readonly isLeft: boolean
  /**
   * Whether this copy and the one being decided are in two shares because two of the user's devices, while apart, each
   * shared a folder that held the object. Sharing takes nothing from the members of another share, so both stay.
   */
  readonly isSharedTwice: boolean
}

/** A store's record that some user migrated an object. */
export interface Claim {
  readonly migration: Migration
  readonly object: ObjectId
  readonly moverMayWriteIn: readonly StoreId[]
}

export type MigrationAction =
  /** Nothing is to be done for this copy until it changes again. */
  | { readonly type: 'done' }
  /** Something may have to be done once more is known, or once rights or bytes have come. */
  | { readonly type: 'wait' }
  /** Hand the versions or entries to the copy in `to`, and leave by `migration`. */
  | { readonly type: 'give way'; readonly to: StoreId; readonly migration: Migration }
  /** The copy has left already. Hand over the attributes that were set on it meanwhile. */
  | { readonly type: 'send attributes'; readonly to: StoreId; readonly parts: readonly Part[] }
  /** Migrate this copy to where it is once more, so that the copy in `contender` has to give way to it. */
  | { readonly type: 'outrank'; readonly contender: StoreId }

const DONE = { type: 'done' } as const
const WAIT = { type: 'wait' } as const

/** What this device should do with `copy`, given the object's copies in its other stores. */
export function decideMigration(copy: ObjectCopy, others: readonly ObjectCopy[]): MigrationAction {
  const place = winningPlace(copy.state)?.value
  const destination = place && destinationOf(place, copy.store)
  if (!place?.journey || !destination) return copy.shows ? decideAmongContenders(copy, others) : DONE
  const target = others.find(({ store }) => store === destination)
  return decideAfterLeaving(copy, place.journey, target)
}

/** The copy's own store says that the object has left. A late edit or a new entry may keep it showing all the same. */
function decideAfterLeaving(copy: ObjectCopy, migration: Migration, target?: ObjectCopy): MigrationAction {
  const nothingToDo = copy.shows ? WAIT : DONE
  if (!target) return nothingToDo
  // Until this arrival has come, the target's copy may be on its way here, and the two would give way to each other.
  if (target.ids[0] !== ROOT && compareMigrations(migrationOf(target.state), migration) < 0) return WAIT
  if (!hasRightsOver(target, copy, migration)) return nothingToDo
  if (!canHandOver(copy, target)) return copy.isWritable && target.isWritable ? WAIT : nothingToDo
  if (copy.shows) return { type: 'give way', to: target.store, migration }
  const parts = attributesOf(copy.ids[0]).filter((part) =>
    dotsOf(copy.state[part]?.heads).some((dot) => !hasSeen(target.state[part], dot)),
  )
  return parts.length > 0 ? { type: 'send attributes', to: target.store, parts } : DONE
}

/** The copy's own store says that the object belongs there. Other stores that show it may say the same. */
function decideAmongContenders(copy: ObjectCopy, others: readonly ObjectCopy[]): MigrationAction {
  const contenders = others.filter(({ shows, isSharedTwice }) => shows && !isSharedTwice)
  const later = contenders.filter((contender) => compareCopies(contender, copy) > 0)
  const winners = later.filter((contender) => mustGiveWay(copy, contender, others))
  const winner = latestOf(winners.filter((contender) => canHandOver(copy, contender)))
  const migration = winner && migrationOf(winner.state)
  if (migration) return { type: 'give way', to: winner.store, migration }

  // The user took the object out of a share while someone else moved it to another. The user's edits since then may be
  // private, so this copy has to win.
  const racers = copy.isPrivate && winners.length === 0 ? later.filter((it) => raced(copy, it, others)) : []
  const racer = latestOf(racers.filter((contender) => canHandOver(contender, copy)))
  if (racer) return { type: 'outrank', contender: racer.store }
  return contenders.length > 0 ? WAIT : DONE
}

/** Whether the later migration that brought `contender` to its store may also take the object from `copy`'s store. */
function mustGiveWay(copy: ObjectCopy, contender: ObjectCopy, others: readonly ObjectCopy[]): boolean {
  const migration = migrationOf(contender.state)
  if (migration?.store !== contender.store || !haveCommonPast(copy.state, contender.state)) return false
  // The mover lacks the rights. But if this copy came by a move that lost to theirs, that move is merely undone. It may
  // have lost in the contender's own store: A moves f from S to T while B moves it out of S and back.
  if (!hasRightsOver(copy, contender, migration))
    return !copy.isPrivate && others.some((source) => racedIn(source, copy, contender))
  // A folder that was moved from here waits until its own store says so. That store may first tell of entries that were
  // deleted or moved out before the move, and those must not follow the folder.
  return !isFolder(copy.ids[0]) || raced(copy, contender, others)
}

/** Whether the two copies left some third store at the same time. */
function raced(copy: ObjectCopy, contender: ObjectCopy, others: readonly ObjectCopy[]): boolean {
  return others.some((source) => source !== contender && racedIn(source, copy, contender))
}

/** Whether `source` lists the migrations of both copies as concurrent, and really did send the object to `copy`. */
function racedIn(source: ObjectCopy, copy: ObjectCopy, contender: ObjectCopy): boolean {
  const isListed = (migration: Migration | undefined): migration is Migration =>
    !!migration &&
    !!source.state.place?.heads.some(({ value }) => !compareMigrations(value.journey, migration))
  const own = migrationOf(copy.state)
  return isListed(own) && isListed(migrationOf(contender.state)) && hasRightsOver(copy, source, own)
}

/**
 * Whether what the store of `witness` says of a migration may be acted on in the store of `affected`. It may if a user
 * who can write there made it, for that very object. Otherwise, knowing a file's id would be a way to read or write it.
 */
function hasRightsOver(affected: ObjectCopy, witness: ObjectCopy, migration: Migration): boolean {
  return witness.claims.some(
    (claim) =>
      compareMigrations(claim.migration, migration) === 0 &&
      affected.ids.includes(claim.object) &&
      claim.moverMayWriteIn.includes(affected.store),
  )
}

/**
 * Whether this device can do it now. The members of a share do not serve those of another store, so a version leaves a
 * share only with its bytes. The user's own devices go on serving what leaves the root store.
 */
function canHandOver(from: ObjectCopy, to: ObjectCopy): boolean {
  const hasBytes = from.isPrivate || from.lacking.every((dot) => hasSeen(to.state.body, dot))
  return hasBytes && !to.isLeft && [from, to].every(({ isWritable, isPulling }) => isWritable && !isPulling)
}

/** Whether two states with one id descend from one object. Someone who knows only the id cannot make it seem so. */
function haveCommonPast(one: ObjectState, other: ObjectState): boolean {
  const lanesOf = ({ body, mode }: ObjectState): string[] =>
    [body, mode].flatMap((it) => [...dotsOf(it?.heads), ...(it?.replaced ?? [])]).map(laneOf)
  const lanes = new Set(lanesOf(one))
  return lanesOf(other).some((lane) => lanes.has(lane))
}

function compareCopies(a: ObjectCopy, b: ObjectCopy): number {
  return compareMigrations(migrationOf(a.state), migrationOf(b.state))
}

function latestOf(copies: readonly ObjectCopy[]): ObjectCopy | undefined {
  return greatest(copies, (a, b) => compareCopies(a, b) || compare(a.store, b.store))
}

/** The parts that follow an object without keeping it in the source. A folder's time changes as its entries leave. */
export function attributesOf(id: ObjectId): Part[] {
  return isFolder(id) ? ['mode', 'extended'] : ['mode', 'extended', 'touch']
}

/**
 * The places in an object's history that its movers wrote. Only these say who made a migration, because later places
 * repeat it, and an alias lends it to another id.
 */
export function firstPlacesOfMigrations(
  records: Iterable<VersionRecord>,
): { readonly migration: Migration; readonly object: ObjectId; readonly version: Version<Place> }[] {
  const places = [...records].flatMap((record) => {
    if (record.type !== 'place' || !record.version.value.journey) return []
    return { migration: record.version.value.journey, object: record.object, version: record.version }
  })
  const byDot = new Map(places.map(({ version, migration }) => [version.dot, migration]))
  return places.filter(({ version, migration }) =>
    version.follows.every((dot) => compareMigrations(byDot.get(dot), migration) !== 0),
  )
}

function isFolder(id: ObjectId): boolean {
  return kindOf(id) === 'folder' || kindOf(id) === 'anchor'
}
