import type { Database } from '../../db/database.js'

/** Runs in one transaction the small changes that many callers make at the same moment. */
export class TransactionBatch {
  private changes: (() => void)[] = []
  private done: Promise<void> | undefined

  constructor(private readonly database: Database) {}

  /** If one change fails, all do. */
  add(change: () => void): Promise<void> {
    this.changes.push(change)
    return (this.done ??= Promise.resolve().then(() => this.run()))
  }

  private run(): void {
    const { changes } = this
    this.changes = []
    this.done = undefined
    this.database.transact(() => {
      for (const change of changes) change()
    })
  }
}
