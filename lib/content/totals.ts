import type { Database, Table } from '../db/database.js'

type Total = 'chunks' | 'contentBytes' | 'wastedBytes' | 'drafts'

/** Counters that change with the transactions they count. */
export class Totals {
  private readonly table: Table<number>

  constructor(database: Database) {
    this.table = database.table('content.totals')
  }

  get(total: Total): number {
    return this.table.get(total) ?? 0
  }

  add(total: Total, amount: number): number {
    const sum = this.get(total) + amount
    if (amount !== 0) this.table.put(total, sum)
    return sum
  }
}
