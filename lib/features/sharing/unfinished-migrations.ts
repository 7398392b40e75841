import { must } from '../../base/assert.js'
import type { Timers } from '../../base/jobs.js'
import type { SubtreeMover } from '../../files/subtree-mover.js'
import { keyOf, refOf } from '../../log/keys.js'
import { RetryQueue } from '../../log/retry-queue.js'
import type { StoreId } from '../../model/ids.js'
import { attributesOf, decideMigration } from '../../model/migration.js'
import type { Migration, Part } from '../../model/object.js'
import { compareMigrations, isTrashed, migrationOf } from '../../model/places.js'
import type { Exchange } from '../../sync/exchange.js'
import { placeOf } from '../../tree/editor.js'
import { currentFor, hasMoved } from '../../tree/migrator.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { ObjectCopies } from './object-copies.js'

/** A migration's two halves come in many commits. Nothing is decided until those have stopped coming. */
const QUIET_MS = 300
const LONGEST_MS = 30_000
const CHILDREN_PER_STEP = 64

/**
 * Finishes migrations that met other changes: the object was edited or given an entry as it left, or was moved to two
 * stores at once. This class lists such objects, and does what `decideMigration` says of each.
 */
export class UnfinishedMigrations {
  private readonly list: RetryQueue<true>
  private readonly copies: ObjectCopies
  private readonly timers: Timers

  constructor(
    private readonly replica: Replica,
    private readonly mover: SubtreeMover,
    exchange: Exchange,
  ) {
    this.list = new RetryQueue(replica, {
      table: 'strays',
      purpose: 'carry changes into another shared folder',
      settle: (_, key) => this.settleAt(key),
      isHeldUp: () => mover.pending,
    })
    this.copies = new ObjectCopies(replica, exchange)
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => this.timers.has('quiet'))
    replica.rows.migrating.on((before, after) => after && this.notice(before, after))
    for (const signal of [
      exchange.advanced,
      replica.localContent.availability.grew,
      replica.outbox.committed,
      replica.stores.changed,
    ]) {
      signal.on(() => this.reviewWhenQuiet())
    }
  }

  /** Lists a row that may need a decision, and its rivals. This runs at every write of a row. */
  private notice(before: Row | undefined, after: Row): void {
    const { stores, migrator } = this.replica
    if (after.local || stores.all().length === 1 || !after.state.place) return
    const to = migrator.destinationOf(after)
    if (!hasMoved(before, after)) {
      const isChanged = (part: Part): boolean => before?.state[part] !== after.state[part]
      if (to && stores.byId(to) && attributesOf(after.id).some(isChanged))
        this.list.entries.put(keyOf(after), true)
    } else if (after.slot) {
      const rivals = this.copies.rivalsOf(after)
      if (to || rivals.length > 0)
        for (const row of [after, ...rivals]) this.list.entries.put(keyOf(row), true)
    }
  }

  private reviewWhenQuiet(): void {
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
    const others = this.copies.inOtherStores(row)
    const rowIn = (store: StoreId): Row => must(others.get(store), 'an action names a copy that it was given')
    const action = decideMigration(
      this.copies.describe(row),
      [...others.values()].map((other) => this.copies.describe(other, row)),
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
      const name = entries.knownName(child)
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
    if (this.list.entries.get(keyOf(child)) || this.copies.rivalsOf(child).length > 0) return true
    const there = this.replica.objects.get({ store: target.store, id: child.id })
    return !!there && compareMigrations(migrationOf(there.state), migrationOf(child.state)) > 0
  }
}
