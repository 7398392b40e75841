import { must } from '../../base/assert.js'
import type { Job, Timers } from '../../base/jobs.js'
import type { Table } from '../../db/database.js'
import type { SubtreeMover } from '../../files/subtree-mover.js'
import { keyOf, refOf } from '../../log/keys.js'
import { ROOT_STORE } from '../../log/stores.js'
import { userRole, writes } from '../../members/access.js'
import type { StoreId } from '../../model/ids.js'
import {
  decideMigration,
  firstPlacesOfMigrations,
  type Claim,
  type ObjectCopy,
} from '../../model/migration.js'
import type { Migration } from '../../model/object.js'
import { compareMigrations, isTrashed, migrationOf } from '../../model/places.js'
import { authorOf } from '../../model/register.js'
import type { Exchange } from '../../sync/exchange.js'
import { placeOf } from '../../tree/editor.js'
import { currentFor } from '../../tree/migrator.js'
import type { Uses } from '../../tree/replica.js'
import { BLANK, isFolder, lackingBranches, type Row } from '../../tree/rows.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'copies'
  | 'stores'
  | 'history'
  | 'localContent'
  | 'entries'
  | 'outbox'
  | 'author'
  | 'migrator'
>

/** A migration arrives in many commits, in two stores. Decisions wait until no commit has come for this long. */
const QUIET_MS = 300
const LONGEST_MS = 30_000
const ROWS_PER_STEP = 64

/**
 * Finishes migrations that met other changes: the object was edited or given an entry as it left, or was moved to two
 * stores at once. This class gathers the facts about each such object, and does what `decideMigration` says.
 */
export class UnfinishedMigrations {
  private readonly list: Table<true>
  private readonly job: Job
  /** How far the present round of the list has come. */
  private cursor: string | undefined
  /** A review that is asked for during a round misses the rows behind the cursor, so another round follows. */
  private again = false
  private readonly timers: Timers

  constructor(
    private readonly replica: Parts,
    private readonly mover: SubtreeMover,
    private readonly exchange: Exchange,
  ) {
    this.list = replica.copies.unfinished
    this.job = replica.jobs.addResumable('carry changes into another shared folder', () => this.step())
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => this.timers.has('quiet'))
    for (const signal of [
      exchange.advanced,
      replica.localContent.availability.grew,
      replica.outbox.committed,
      replica.stores.changed,
    ]) {
      signal.on(() => this.reviewWhenQuiet())
    }
  }

  private reviewWhenQuiet(): void {
    if (this.list.range({ limit: 1 }).length === 0) return
    const start = (): void => {
      this.timers.cancelAll()
      this.again = this.cursor !== undefined
      this.job.wake()
    }
    this.timers.restart('quiet', QUIET_MS, start)
    this.timers.once('longest', LONGEST_MS, start)
  }

  /** While a folder is being moved, the round stops. The commits of that move start it again. */
  private step(): boolean {
    if (this.mover.pending) return false
    const page = this.list.range({ after: this.cursor, limit: ROWS_PER_STEP })
    for (const [key] of page) if (this.settleAt(key)) this.list.delete(key)
    this.cursor = page.length === ROWS_PER_STEP ? page.at(-1)?.[0] : undefined
    if (this.cursor !== undefined) return true
    const { again } = this
    this.again = false
    return again
  }

  /** An object that has been aliased is listed again under its new id. */
  private settleAt(key: string): boolean {
    const row = this.replica.objects.get(refOf(key))
    if (row && keyOf(row) !== key) this.list.put(keyOf(row), true)
    return !row?.state.place || keyOf(row) !== key || this.settle(row)
  }

  /** Returns whether the row can leave the list. */
  private settle(row: Row): boolean {
    const { author, migrator } = this.replica
    const others = this.inOtherStores(row)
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
        author.addRecords(rowIn(action.to).store, currentFor(rowIn(action.to), row, action.parts))
        return true
      case 'outrank':
        author.write(row, {
          place: { ...placeOf(row), journey: migrator.nextMigration(rowIn(action.contender), row) },
        })
        return false
    }
  }

  /** A folder hands over some of its entries each time. It stops showing once the last has gone. */
  private giveWay(row: Row, survivor: Row, migration: Migration): void {
    const { objects, migrator, entries } = this.replica
    if (!isFolder(row)) migrator.carryVersions(row, survivor)
    if (!isFolder(row) || !isTrashed(placeOf(row))) migrator.emigrate(objects.reload(row), migration)
    let left = ROWS_PER_STEP
    for (const child of objects.children(row)) {
      if (this.hasOwnMigration(child, survivor) || !this.mover.canCarry(child)) continue
      const name = entries.knownName(child)
      this.mover.carry(objects.reload(child), objects.reload(survivor), name, { known: false })
      if (--left === 0) break
    }
  }

  /**
   * Whether a child has a migration of its own, and so must not be moved along with its folder. If the target store has
   * a later migration of the child, the record of its leaving is still on its way here. Migrating the child again would
   * undo what has been done to it since.
   */
  private hasOwnMigration(child: Row, target: Row): boolean {
    if (child.local) return false
    if (this.list.get(keyOf(child)) || this.replica.copies.contendersOf(child).length > 0) return true
    const there = this.replica.objects.get({ store: target.store, id: child.id })
    return !!there && compareMigrations(migrationOf(there.state), migrationOf(child.state)) > 0
  }

  /**
   * The object's rows in other stores. Any writer can add an alias, and so could tie a file of theirs to one in a store
   * that they cannot write. Aliases are therefore followed only into the store that the object has left for.
   */
  private inOtherStores(row: Row): Map<StoreId, Row> {
    const { stores, objects, copies } = this.replica
    const destination = copies.destinationOf(row)
    const rows = new Map<StoreId, Row>()
    for (const store of stores.all().filter(({ number }) => number !== row.store)) {
      const ref = { store: store.number, id: row.id }
      const other =
        store.id === destination
          ? (copies.copyInOtherStore(row, store) ?? { ...BLANK, ...ref })
          : objects.get(ref)
      if (other) rows.set(store.id, other)
    }
    return rows
  }

  /** `decided` is the copy that the decision is about. */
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
      isSharedTwice: this.replica.copies.isSharedTwice(decided, row),
    }
  }

  private claimsOn(row: Row): Claim[] {
    const { stores, history, identity } = this.replica
    return firstPlacesOfMigrations(history.records(row, 'place')).map(({ migration, object, version }) => {
      const mover = identity.certificateOf(authorOf(version))?.user.id
      const writable = stores.all().filter(({ id, access }) => mover && writes(userRole(access, id, mover)))
      return { migration, object, moverMayWriteIn: writable.map(({ id }) => id) }
    })
  }
}
