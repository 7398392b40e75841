import type { Log } from '../base/environment.js'
import type { Database } from '../db/database.js'
import type { StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import type { Row } from './rows.js'

/** `before` is undefined for a new row, and `after` for one that was dropped. */
export type RowListener = (before: Row | undefined, after: Row | undefined) => void

/**
 * A listener that is called before a change. The kernel caches names, and must be told which of them changed. A name is
 * derived from several rows, so `KernelChanges` has to note what it led to before any of them is written. A previewer
 * may only read, and it reports after the transaction.
 */
export interface Previewer {
  slotWillChange(store: StoreNumber, position: Position): void
  rowWillChange(before: Row, after: Row): void
}

/**
 * Tells the layers above the tree how rows changed. Listeners hear of every write, in order, once its transaction
 * has succeeded, so they cannot alter or fail that transaction. One operation may write a row several times.
 */
export class ChangeFeed {
  private readonly listeners = new Set<RowListener>()
  private readonly previewers: Previewer[] = []
  private readonly untold: [before: Row | undefined, after: Row | undefined][] = []
  private telling = false

  constructor(
    private readonly database: Database,
    private readonly log: Log,
  ) {}

  /** Returns a function that stops listening. */
  on(listener: RowListener): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  preview(previewer: Previewer): void {
    this.previewers.push(previewer)
  }

  /** `RowWriter` and `Aliasing` call this before they change what a slot shows. */
  slotWillChange(store: StoreNumber, position: Position): void {
    // `tell` is registered before the previewers' callbacks, so listeners have run by the time a previewer reports.
    this.database.afterCommit(this.tell)
    for (const previewer of this.previewers) previewer.slotWillChange(store, position)
  }

  /** `RowWriter` calls this with each row that it writes or drops. */
  add(before: Row | undefined, after: Row | undefined): void {
    this.untold.push([before, after])
    this.database.onRollback(this.takeBack)
    this.database.afterCommit(this.tell)
    if (before && after) for (const previewer of this.previewers) previewer.rowWillChange(before, after)
  }

  private readonly takeBack = (): void => void this.untold.pop()

  /** A listener may run a transaction of its own. Its changes join the end of the list that is being told. */
  private readonly tell = (): void => {
    if (this.telling || this.untold.length === 0) return
    this.telling = true
    for (const [before, after] of this.untold) {
      for (const listener of this.listeners) {
        try {
          listener(before, after)
        } catch (error) {
          this.log.warn('a listener to the change feed failed', error)
        }
      }
    }
    this.untold.length = 0
    this.telling = false
  }
}
