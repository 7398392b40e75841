import type { Environment } from '../base/environment.js'
import type { Pace } from '../base/pace.js'
import type { Database } from '../db/database.js'
import type { ChunkStore } from './chunk-store.js'
import type { Cutter } from './cutter.js'
import type { Reader } from './reader.js'
import type { Retention } from './retention.js'
import type { Segments } from './segments.js'
import type { Totals } from './totals.js'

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
