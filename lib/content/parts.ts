import type { Environment } from '../base/environment.js'
import type { Pace } from '../base/pace.js'
import type { Database, Table } from '../db/database.js'
import type { ChunkStore } from './chunk-store.js'
import type { Cutter } from './cutter.js'
import type { Reader, Retention } from './reader.js'
import type { Segments } from './segments.js'

/** What drafts, seals and garbage collection share. */
export interface Parts {
  readonly env: Environment
  readonly database: Database
  readonly segments: Segments
  readonly chunks: ChunkStore
  readonly cutter: Cutter
  readonly reader: Reader
  readonly retention: Retention
  readonly totals: Totals
  newPacer(): Pace
}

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
