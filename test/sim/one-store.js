/**
 * The invariant of migration (docs/internals/migration.md), judged from what a device shows and from who may write
 * where. It shares no code with `decideMigration`.
 */
import assert from 'node:assert/strict'
import { ROOT_STORE } from '../../dist/log/stores.js'
import { listedIn, userRole, writes } from '../../dist/members/access.js'
import { kindOf, TRASH } from '../../dist/model/ids.js'
import { compareMigrations, winningPlace } from '../../dist/model/places.js'
import { hasSeen } from '../../dist/model/register.js'
import { lackingBranches } from '../../dist/tree/rows.js'

/**
 * Once all is quiet, a file shows only where its latest move took it, among the stores that the device may write in.
 * A second copy is right only if joining the two would take rights that the mover lacks, or bytes that the device
 * lacks. Two shares that were made from the same files are no move from one to the other.
 */
export function checkOneStoreEach({ name, replica }) {
  const files = [...replica.objects.all()].filter(
    (row) => row.slot && !row.local && kindOf(row.id) === 'file' && replica.stores.mayWrite(row.store),
  )
  for (const id of new Set(files.map((row) => row.id))) {
    const copies = files
      .filter((row) => row.id === id)
      .map((row) => new Copy(replica, row))
      .sort(byLatestMove)
    for (const [index, latest] of copies.entries()) {
      for (const stale of copies.slice(0, index)) {
        assert.ok(
          wereSharedApart(replica, stale, latest) || !canBeJoined(replica, stale, latest),
          `${name} shows ${stale.row.slot.name} (${stale.row.id}) in two stores`,
        )
      }
    }
  }
}

function canBeJoined(replica, stale, latest) {
  if (!moverLacksRights(stale, latest)) return !lacksBytes(stale, latest)
  return !stale.hasLeftFor(latest) && raceCanBeDecided(replica, stale, latest)
}

/**
 * Two moves that left one store at once need no rights over each other, since the loser's is only undone. A move into
 * the user's own store wins. A move into a share is presumed to have lost, unless the later move was made after it.
 */
function raceCanBeDecided(replica, stale, latest) {
  if (stale.isPrivate) return leftOneStoreAtOnce(replica, stale, latest) && !lacksBytes(latest, stale)
  return !latest.hasReplaced(stale.move) && !lacksBytes(stale, latest)
}

/** Joining writes in both stores for the mover. The store that tells of the move has accepted their rights already. */
function moverLacksRights(stale, latest) {
  const [witness, affected] = stale.hasLeftFor(latest) ? [stale, latest] : [latest, stale]
  const movers = witness.movers()
  // Nobody moves a file into a store without having been a member of it.
  const lacks = (user) => !affected.letsWrite(user) && (affected === stale || affected.hasListed(user))
  return movers.length > 0 && movers.every(lacks)
}

/** A version leaves a share only with its bytes. `checkOutcome` judges whether they may be missing. */
function lacksBytes(from, to) {
  const lacking = lackingBranches(from.row).flatMap(({ versions }) => versions)
  return to.hasArrived && !from.isPrivate && lacking.some(({ dot }) => !hasSeen(to.row.state.body, dot))
}

function leftOneStoreAtOnce({ stores, objects }, ...copies) {
  const sources = stores.all().filter(({ number }) => copies.every(({ row }) => row.store !== number))
  return sources.some(({ number }) => {
    const heads = objects.get({ store: number, id: copies[0].row.id })?.state.place?.heads ?? []
    return copies.every(({ move }) => heads.some(({ value }) => isBy(value, move)))
  })
}

function wereSharedApart({ objects }, ...copies) {
  const [first, second] = copies.map(({ store }) => store.access.founding?.folder)
  const original = objects.get({ store: ROOT_STORE, id: copies[0].row.id })
  const above = original ? [...objects.lineage(original)].flatMap((it) => [it.id, ...(it.aliases ?? [])]) : []
  return !!first && (first === second || (above.includes(first) && above.includes(second)))
}

const isBy = (place, move) => !!move && compareMigrations(place.journey, move) === 0

/** Of the two halves of one move, the arrival is the later. */
const byLatestMove = (a, b) => compareMigrations(a.move, b.move) || a.hasArrived - b.hasArrived

/** A file as one store shows it. */
class Copy {
  constructor(replica, row) {
    this.replica = replica
    this.row = row
    this.store = replica.stores.get(row.store)
    this.place = winningPlace(row.state).value
    this.move = this.place.journey
    this.hasArrived = this.move?.store === this.store.id
    this.isPrivate = row.store === ROOT_STORE
  }

  hasLeftFor({ store }) {
    return this.place.parent === TRASH && this.place.name === store.id && this.move?.store === store.id
  }

  /** Whether this store heard of the move, and someone then gave the file another place in it. */
  hasReplaced(move) {
    const places = this.firstPlacesBy(move)
    return (
      places.length > 0 && places.every(({ dot }) => !this.row.state.place.heads.some((it) => it.dot === dot))
    )
  }

  movers() {
    return this.firstPlacesBy(this.move).map(
      ({ device }) => this.replica.identity.certificateOf(device).user.id,
    )
  }

  letsWrite(user) {
    return writes(userRole(this.store.access, this.store.id, user))
  }

  hasListed(user) {
    return !!listedIn(this.store.access, user)
  }

  firstPlacesBy(move) {
    const places = [...this.replica.history.records(this.row, 'place')]
      .map(({ version }) => version)
      .filter(({ value }) => isBy(value, move))
    return places.filter(({ follows }) => !places.some(({ dot }) => follows.includes(dot)))
  }
}
