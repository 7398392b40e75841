import { aliasGroups, rankClaimants, type Claimant } from '../model/clashes.js'
import type { ObjectId, StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { winningPlace } from '../model/places.js'
import type { AliasRecord } from '../model/records.js'
import type { Author } from './author.js'
import type { Context } from './context.js'
import type { Objects } from './objects.js'
import { positionIn, slotKey, storeKey } from './rows.js'
import type { Stores } from './stores.js'
import type { Tree } from './tree.js'
import type { Worker } from './worker.js'

const STEP = 64

/** Settles contested names: it aliases what is one object, and ranks the rest. */
export class Arbiter {
  readonly worker: Worker
  private readonly suspended = new Set<StoreNumber>()

  constructor(
    context: Context,
    private readonly stores: Stores,
    private readonly objects: Objects,
    private readonly tree: Tree,
    private readonly author: Author,
  ) {
    this.worker = context.worker('merge files of the same name', () => this.step())
    tree.contest.on(() => this.worker.wake())
  }

  /**
   * While a store is catching up, a clash may be with a name that the other side has since given up, and an
   * alias cannot be taken back. So it waits, as the AeroFS paper asks the sender before aliasing.
   */
  suspend(store: StoreNumber): void {
    this.suspended.add(store)
  }

  resume(store: StoreNumber): void {
    if (this.suspended.delete(store)) this.worker.wake()
  }

  private step(): boolean {
    for (const { number } of this.stores.all()) {
      if (this.suspended.has(number)) continue
      const slots = this.tree.contested.range({ prefix: storeKey(number), limit: STEP })
      for (const [key] of slots) this.settle(number, positionIn(key))
      if (slots.length > 0) return true
    }
    return false
  }

  private settle(store: StoreNumber, position: Position): void {
    const groups = this.stores.mayWrite(store) ? aliasGroups(this.claimants(store, position)) : []
    const records = groups.flatMap(([target, ...aliases]) =>
      aliases.map((object): AliasRecord => ({ type: 'alias', object, target: target as ObjectId })),
    )
    if (records.length > 0) this.author.publish(store, records)
    this.objects.setClaimants(store, position, rankClaimants(this.claimants(store, position)))
    this.tree.contested.delete(slotKey(store, position))
  }

  private claimants(store: StoreNumber, position: Position): Claimant[] {
    return this.objects.claimants(store, position).map((id) => {
      const { state, local, displaced } = this.objects.reload({ store, id })
      return {
        id,
        born: winningPlace(state)?.value.born ?? false,
        local: !!local,
        apart: !!(local ?? displaced),
      }
    })
  }
}
