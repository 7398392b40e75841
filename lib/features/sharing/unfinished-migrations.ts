import type { Timers } from '../../base/jobs.js'
import type { SubtreeMover } from '../../files/subtree-mover.js'
import { keyOf, refOf } from '../../log/keys.js'
import { RetryQueue } from '../../log/retry-queue.js'
import { hasArrived, ROOT_STORE, type Store } from '../../log/stores.js'
import type { Branch } from '../../model/branches.js'
import { ROOT, type Name } from '../../model/ids.js'
import type { Migration, Part } from '../../model/object.js'
import { compareMigrations, destinationOf, isTrashed, winningPlace } from '../../model/places.js'
import { dotsOf } from '../../model/register.js'
import { covers, type Dot } from '../../model/version-vector.js'
import type { Exchange } from '../../sync/exchange.js'
import { placeOf } from '../../tree/editor.js'
import { lackingBranches } from '../../tree/holding.js'
import { currentFor } from '../../tree/migrator.js'
import { haveCommonPast, isVouchedFor, wasSharedTwice } from '../../tree/provenance.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'

/** A migration's two halves come in many commits. What looks stray is left alone until they have stopped coming. */
const QUIET_MS = 300
const LONGEST_MS = 30_000
const CHILDREN_PER_STEP = 64

/**
 * Finishes migrations that met other changes. A stray is an object that shows in one store and belongs in
 * another: it was edited, or given a child, as it left; or it was moved to two stores at once.
 */
export class UnfinishedMigrations {
  private readonly list: RetryQueue<true>
  private readonly timers: Timers

  constructor(
    private readonly replica: Replica,
    private readonly mover: SubtreeMover,
    private readonly exchange: Exchange,
  ) {
    this.list = new RetryQueue(replica, {
      table: 'strays',
      purpose: 'carry changes into another shared folder',
      settle: (_, key) => this.settleAt(key),
      isHeldUp: () => mover.pending,
    })
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => this.timers.has('quiet'))
    replica.rows.migrating.on((before, after) => after && this.notice(before, after))
    replica.stores.changed.on(() => this.passOnToAnchors())
    for (const signal of [
      exchange.advanced,
      replica.localContent.availability.grew,
      replica.outbox.committed,
      replica.stores.changed,
    ]) {
      signal.on(() => this.soon())
    }
  }

  private notice(before: Row | undefined, after: Row): void {
    const { stores } = this.replica
    const place = after.local || stores.all().length === 1 ? undefined : winningPlace(after.state)?.value
    if (!place) return
    const to = destinationOf(place, (stores.get(after.store) as Store).id)
    if (!!before?.slot === !!after.slot && before?.state.place === after.state.place) {
      const altered =
        to && stores.byId(to) && attributesOf(after).some((it) => before?.state[it] !== after.state[it])
      if (altered) this.list.entries.put(keyOf(after), true)
      return
    }
    if (to && after.presence) this.passOnPresence(after, to)
    const twins = after.slot ? this.twinsOf(after) : []
    if (twins.length > 0 || (to && after.slot))
      for (const row of [after, ...twins]) this.list.entries.put(keyOf(row), true)
  }

  /** What this device chose to keep or not goes on holding when another device moves the object. */
  private passOnPresence(row: Row, to: string): void {
    const { stores, objects, localContent } = this.replica
    const store = stores.byId(to)
    if (!store || !row.presence) return
    const ref = { store: store.number, id: row.id }
    const there = objects.outer(this.counterpart(row, store) ?? objects.blank(ref))
    if (there.presence !== row.presence) localContent.choose(there, row.presence)
  }

  /** Which folder a new store was made from is known only once its first commit is here. */
  private passOnToAnchors(): void {
    const { stores, objects, localContent, database } = this.replica
    for (const store of stores.all()) {
      const { number, access } = store
      if (hasArrived(store) || !access.founding) continue
      const presence = objects.get({ store: ROOT_STORE, id: access.founding.folder })?.presence
      const anchor = objects.outer(objects.rootFolder(number))
      if (presence && anchor.slot && !anchor.presence)
        database.transact(() => localContent.choose(anchor, presence))
    }
  }

  private soon(): void {
    if (this.list.isEmpty) return
    const start = (): void => {
      this.timers.cancelAll()
      this.list.review()
    }
    this.timers.restart('quiet', QUIET_MS, start)
    this.timers.once('longest', LONGEST_MS, start)
  }

  /** An object that has been aliased is listed again under its new id. */
  private settleAt(key: string): boolean {
    const row = this.replica.objects.get(refOf(key))
    if (row && keyOf(row) !== key) this.list.entries.put(keyOf(row), true)
    return !row?.state.place || keyOf(row) !== key || this.settle(row)
  }

  /** Returns whether the row is no stray. */
  private settle(row: Row): boolean {
    const { stores } = this.replica
    const place = placeOf(row)
    const to = destinationOf(place, (stores.get(row.store) as Store).id)
    if (to) {
      const store = stores.byId(to)
      const there = store && this.counterpart(row, store)
      const journey = place.journey as Migration
      // Until the arrival has come, the object may be on its way out of there, and the two would cancel out.
      const arrived =
        there &&
        (there.id === ROOT || compareMigrations(winningPlace(there.state)?.value.journey, journey) >= 0)
      if (!arrived || !isVouchedFor(this.replica, row, journey, there))
        return !row.slot && (!store || !!arrived)
      if (!row.slot) return this.carryAttributes(row, there)
      this.carryOver(row, there, journey)
      return false
    }
    if (!row.slot) return true
    const twins = this.twinsOf(row)
    const winner = twins.find((twin) => this.yieldsTo(row, twin))
    if (winner) this.carryOver(row, winner, placeOf(winner).journey as Migration)
    const rival = row.store === ROOT_STORE && !winner && twins.find((twin) => this.leftTogether(row, twin))
    if (rival && compareMigrations(placeOf(rival).journey, place.journey) > 0) this.keepPrivate(row, rival)
    return twins.length === 0
  }

  private carryOver(row: Row, there: Row, journey: Migration): void {
    const { objects, migrator, entries } = this.replica
    if (!this.mayCarry(row, there)) return
    if (!isFolder(row)) migrator.carryVersions(row, there)
    if (!isFolder(row) || !isTrashed(placeOf(row))) migrator.emigrate(objects.reload(row), journey)
    let left = CHILDREN_PER_STEP
    for (const child of objects.children(row)) {
      const settlesItself =
        !child.local && (this.list.entries.get(keyOf(child)) || this.twinsOf(child).length > 0)
      if (settlesItself || this.hasGoneAhead(child, there) || !this.mover.canCarry(child)) continue
      const name = entries.nameOf(child) as Name
      this.mover.carry(objects.reload(child), objects.reload(there), name, { known: false })
      if (--left === 0) break
    }
  }

  /** The target has had it already, so the record of its leaving is on its way. A new move would undo later ones. */
  private hasGoneAhead(child: Row, { store }: Row): boolean {
    const known = this.replica.objects.get({ store, id: child.id })
    const journey = known && winningPlace(known.state)?.value.journey
    return !child.local && compareMigrations(journey, placeOf(child).journey) > 0
  }

  /** These do not keep an object showing in the source. Returns whether that is done, or not this device's to do. */
  private carryAttributes(row: Row, there: Row): boolean {
    const { author, stores } = this.replica
    if (!this.mayCarry(row, there)) return !stores.mayWrite(row.store) || !stores.mayWrite(there.store)
    const parts = attributesOf(row).filter((it) =>
      dotsOf(row.state[it]?.heads).some((dot) => !knows(there, it, dot)),
    )
    if (parts.length > 0) author.publish(there.store, currentFor(there, row, parts))
    return true
  }

  /** Of a move into a user's own store and one into a shared store, the first wins: later edits may be private. */
  private keepPrivate(row: Row, rival: Row): void {
    const { author, migrator } = this.replica
    if (!this.mayCarry(rival, row)) return
    author.write(row, { place: { ...placeOf(row), journey: migrator.nextMigration(rival, row) } })
  }

  private mayCarry(from: Row, to: Row): boolean {
    const { stores, objects } = this.replica
    const ready = ({ store }: Row): boolean => stores.mayWrite(store) && !this.exchange.isPulling(store)
    // A store that the user has left is about to be dropped, with whatever is put there.
    if (to.store !== ROOT_STORE && !objects.outer(objects.rootFolder(to.store)).slot) return false
    // A branch that went there with the move need not be here any more.
    const isNew = ({ versions }: Branch): boolean => versions.some(({ dot }) => !knows(to, 'body', dot))
    return ready(from) && ready(to) && (this.mover.canCarry(from) || !lackingBranches(from).some(isNew))
  }

  /**
   * A claim in one store that an object came from another is not enough to take it from there, or knowing an id
   * would be a way to get the file. The claim must be by someone who may write there, or both must have left
   * one store at once.
   */
  private yieldsTo(row: Row, twin: Row): boolean {
    const there = this.replica.stores.get(twin.store) as Store
    const claim = winningPlace(twin.state)
    if (
      claim?.value.journey?.store !== there.id ||
      compareMigrations(claim.value.journey, placeOf(row).journey) <= 0
    ) {
      return false
    }
    if (!haveCommonPast(row, twin)) return false
    // Until a folder's own leaving has arrived, what it holds here may have been deleted or moved before that.
    if (isVouchedFor(this.replica, twin, claim.value.journey, row))
      return !isFolder(row) || this.leftTogether(row, twin)
    return row.store !== ROOT_STORE && (this.leftTogether(row, twin) || this.lostAtSource(row, twin))
  }

  /** The row came from the twin's store, by a move that lost there to one out and back. */
  private lostAtSource(row: Row, twin: Row): boolean {
    const { journey } = placeOf(row)
    const departed = twin.state.place?.heads.some(({ value }) => !compareMigrations(value.journey, journey))
    return !!journey && !!departed && isVouchedFor(this.replica, twin, journey, row)
  }

  private leftTogether(row: Row, twin: Row): boolean {
    const { stores, objects } = this.replica
    const journeys = [row, twin].map((it) => placeOf(it).journey)
    return stores.all().some(({ number }) => {
      const source =
        number === row.store || number === twin.store ? undefined : objects.get({ store: number, id: row.id })
      const heads = source?.state.place?.heads ?? []
      const both = journeys.every(
        (journey) => journey && heads.some(({ value }) => !compareMigrations(value.journey, journey)),
      )
      return both && isVouchedFor(this.replica, source as Row, journeys[0] as Migration, row)
    })
  }

  /** The same object, showing in other stores, where only one of them should have it. */
  private twinsOf(row: Row): Row[] {
    const { store, id } = row
    const { stores, objects } = this.replica
    return stores.all().flatMap(({ number }) => {
      const twin = number === store ? undefined : objects.get({ store: number, id })
      return twin?.slot && !wasSharedTwice(this.replica, row, twin) ? twin : []
    })
  }

  /** A folder that was shared is its store's root there. */
  private counterpart(row: Row, store: Store): Row | undefined {
    const { objects } = this.replica
    const ids = [row.id, ...(row.aliases ?? [])]
    const rows = ids.flatMap((id) => objects.get({ store: store.number, id }) ?? [])
    const isRoot = ids.some((id) => id === store.access.founding?.folder)
    return rows.find(({ state }) => state.place) ?? (isRoot ? objects.rootFolder(store.number) : rows[0])
  }
}

function knows({ state }: Row, part: Part, dot: Dot): boolean {
  return dotsOf(state[part]?.heads).includes(dot) || covers(state[part]?.replaced ?? [], dot)
}

/** A folder's time changes with every entry that leaves it, so that is not carried. */
function attributesOf(row: Row): Part[] {
  return isFolder(row) ? ['mode', 'extended'] : ['mode', 'extended', 'touch']
}
