import { must } from '../../base/assert.js'
import type { Timers } from '../../base/jobs.js'
import type { SubtreeMover } from '../../files/subtree-mover.js'
import { keyOf, refOf } from '../../log/keys.js'
import { hasArrived, ROOT_STORE, type Store } from '../../log/stores.js'
import { RetryQueue } from '../../log/retry-queue.js'
import { userRole, writes } from '../../members/access.js'
import type { ObjectId, StoreId } from '../../model/ids.js'
import {
  attributesOf,
  decideMigration,
  firstPlacesOfMigrations,
  type Claim,
  type ObjectCopy,
} from '../../model/migration.js'
import type { Migration } from '../../model/object.js'
import { compareMigrations, destinationOf, isTrashed, migrationOf, winningPlace } from '../../model/places.js'
import type { Exchange } from '../../sync/exchange.js'
import { placeOf } from '../../tree/editor.js'
import { lackingBranches } from '../../tree/holding.js'
import { currentFor } from '../../tree/migrator.js'
import type { Replica } from '../../tree/replica.js'
import { BLANK } from '../../tree/row-layout.js'
import { isFolder, type Row } from '../../tree/rows.js'

/** A migration's two halves come in many commits. Nothing is decided until those have stopped coming. */
const QUIET_MS = 300
const LONGEST_MS = 30_000
const CHILDREN_PER_STEP = 64

/**
 * Finishes migrations that met other changes: the object was edited or given an entry as it left, or was moved to two
 * stores at once. This class lists such objects, gathers the facts for `decideMigration`, and does what that says.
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
        to && stores.byId(to) && attributesOf(after.id).some((it) => before?.state[it] !== after.state[it])
      if (altered) this.list.entries.put(keyOf(after), true)
      return
    }
    if (to && after.presence) this.passOnPresence(after, to)
    const rivals = after.slot ? this.rivalsOf(after) : []
    if (rivals.length > 0 || (to && after.slot))
      for (const row of [after, ...rivals]) this.list.entries.put(keyOf(row), true)
  }

  /** What this device chose to keep or not goes on holding when another device moves the object. */
  private passOnPresence(row: Row, to: string): void {
    const { stores, objects, localContent } = this.replica
    const store = stores.byId(to)
    if (!store || !row.presence) return
    const ref = { store: store.number, id: row.id }
    const there = objects.outer(this.replica.migrator.copyInOtherStore(row, store) ?? objects.blank(ref))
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

  /** Returns whether the row can leave the list. */
  private settle(row: Row): boolean {
    const { author, migrator } = this.replica
    const others = this.rowsInOtherStores(row)
    const rowIn = (store: StoreId): Row => must(others.get(store), 'an action names a copy that it was given')
    const action = decideMigration(
      this.describe(row),
      [...others.values()].map((other) => this.describe(other, row)),
    )
    switch (action.type) {
      case 'done':
        return true
      case 'wait':
        return false
      case 'give way':
        this.giveWay(row, rowIn(action.to), action.migration)
        return false
      case 'send attributes':
        author.publish(rowIn(action.to).store, currentFor(rowIn(action.to), row, action.parts))
        return true
      case 'outrank':
        author.write(row, {
          place: { ...placeOf(row), journey: migrator.nextMigration(rowIn(action.rival), row) },
        })
        return false
    }
  }

  /** A folder hands over some of its entries each time. It stops showing once the last has gone. */
  private giveWay(row: Row, survivor: Row, migration: Migration): void {
    const { objects, migrator, entries } = this.replica
    if (!isFolder(row)) migrator.carryVersions(row, survivor)
    if (!isFolder(row) || !isTrashed(placeOf(row))) migrator.emigrate(objects.reload(row), migration)
    let left = CHILDREN_PER_STEP
    for (const child of objects.children(row)) {
      if (this.hasOwnMigration(child, survivor) || !this.mover.canCarry(child)) continue
      const name = must(entries.nameOf(child), 'an entry of a folder has a name')
      this.mover.carry(objects.reload(child), objects.reload(survivor), name, { known: false })
      if (--left === 0) break
    }
  }

  /**
   * Whether an entry is decided by itself, and must not be moved along with its folder. If the target has had it
   * already, the record of its leaving is on its way here, and a new migration would undo what was done to it since.
   */
  private hasOwnMigration(child: Row, target: Row): boolean {
    if (child.local) return false
    if (this.list.entries.get(keyOf(child)) || this.rivalsOf(child).length > 0) return true
    const there = this.replica.objects.get({ store: target.store, id: child.id })
    return !!there && compareMigrations(migrationOf(there.state), migrationOf(child.state)) > 0
  }

  /** The copies that show in other stores, although only one store should have the object. */
  private rivalsOf(row: Row): Row[] {
    const { stores, objects } = this.replica
    return stores.all().flatMap(({ number }) => {
      const other = number === row.store ? undefined : objects.get({ store: number, id: row.id })
      return other?.slot && !this.isSharedTwice(row, other) ? other : []
    })
  }

  /** Only the store that the object has left for is searched by aliases, since any writer can add one. */
  private rowsInOtherStores(row: Row): Map<StoreId, Row> {
    const { stores, objects, migrator } = this.replica
    const destination = migrator.destinationOf(row)
    const rows = new Map<StoreId, Row>()
    for (const store of stores.all().filter(({ number }) => number !== row.store)) {
      const ref = { store: store.number, id: row.id }
      const other =
        store.id === destination
          ? (migrator.copyInOtherStore(row, store) ?? { ...BLANK, ...ref })
          : objects.get(ref)
      if (other) rows.set(store.id, other)
    }
    return rows
  }

  private describe(row: Row, decided = row): ObjectCopy {
    const { stores, objects } = this.replica
    const { id, access } = must(stores.get(row.store), 'a row is in a store')
    const isPrivate = row.store === ROOT_STORE
    return {
      store: id,
      ids: [row.id, ...(row.aliases ?? []), ...(access.founding ? [access.founding.folder] : [])],
      state: row.state,
      shows: !!row.slot,
      lacking: lackingBranches(row).flatMap(({ versions }) => versions.map(({ dot }) => dot)),
      claims: this.claimsOn(row),
      isPrivate,
      isWritable: stores.mayWrite(row.store),
      isPulling: this.exchange.isPulling(row.store),
      isLeft: !isPrivate && !objects.outer(objects.rootFolder(row.store)).slot,
      isSharedTwice: this.isSharedTwice(decided, row),
    }
  }

  private claimsOn(row: Row): Claim[] {
    const { stores, history, identity } = this.replica
    return firstPlacesOfMigrations(history.records(row, 'place')).map(({ migration, object, version }) => {
      const mover = identity.certificateOf(version.device)?.user.id
      const writable = stores.all().filter(({ id, access }) => mover && writes(userRole(access, id, mover)))
      return { migration, object, moverMayWriteIn: writable.map(({ id }) => id) }
    })
  }

  /** Whether both stores were made from one folder, or from two that each held the object. */
  private isSharedTwice(one: Row, other: Row): boolean {
    const { stores, objects } = this.replica
    const [first, second] = [one, other].map(({ store }) => stores.get(store)?.access.founding?.folder)
    if (!first || !second) return false
    const source = objects.get({ store: ROOT_STORE, id: one.id })
    const isIn = (id: ObjectId): boolean =>
      !!source && objects.isWithin(source, { store: ROOT_STORE, id: objects.resolve(ROOT_STORE, id) })
    return first === second || (isIn(first) && isIn(second))
  }
}
