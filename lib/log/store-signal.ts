import { Signal } from '../base/signal.js'
import type { Database } from '../db/database.js'
import type { StoreNumber } from '../model/ids.js'

/** A signal that is emitted after a transaction, once for each store, however many of its files changed. */
export class StoreSignal extends Signal<[StoreNumber]> {
  private readonly untold = new Set<StoreNumber>()

  emitAfter(database: Database, store: StoreNumber): void {
    if (this.untold.has(store)) return
    this.untold.add(store)
    database.onRollback(() => this.untold.delete(store))
    database.afterCommit(() => {
      this.untold.delete(store)
      this.emit(store)
    })
  }
}
