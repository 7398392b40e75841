import type { TableName } from './schema.js'

export interface Range {
  /** Only keys that begin with this. */
  readonly prefix?: string
  /** Only keys greater than this whole key. */
  readonly after?: string
  readonly limit: number
}

/**
 * An ordered map. Keys are Latin-1 strings of at most 500 bytes, ordered bytewise. Values are plain data
 * (objects, arrays, strings, numbers, bigints, Buffers) and are never changed once put or got.
 */
export interface Table<Value> {
  get(key: string): Value | undefined
  /** Only inside `transact`. */
  put(key: string, value: Value): void
  /** Only inside `transact`. */
  delete(key: string): void
  range(range: Range): [key: string, value: Value][]
}

/** For a large table: a compact form of its values, and how they are cached. */
export interface Layout<Value> {
  pack?(value: Value): unknown
  unpack?(packed: unknown, key: string): Value
  readonly cacheBytes?: number
  /** For a table whose keys are mostly asked for just after a range has given them. */
  readonly cachesRanges?: boolean
}

export interface Database {
  /** Only the owner that schema.ts names may open a table. The layout given at the first call for a name holds. */
  table<Value>(name: TableName, layout?: Layout<Value>): Table<Value>
  /**
   * Runs `change` atomically. Once it returns, the change survives the death of this process; if it throws,
   * nothing happened. A nested call joins the outer one, and a throw out of it undoes just its own part.
   */
  transact<Result>(change: () => Result): Result
  /** Runs `step` before the next transaction. If it throws, that transaction fails, and the one after tries again. */
  beforeNextTransaction(step: () => void): void
  /** Runs `effect` once the outermost transaction has succeeded, or at once outside of one. */
  afterCommit(effect: () => void): void
  /** Runs `undo` if the current transaction is rolled back, latest first. For state kept in memory. */
  onRollback(undo: () => void): void
  /** Resolves once all transactions so far, and all content written before them, survive power loss. */
  durable(): Promise<void>
  /**
   * Bulk writers await this between transactions. It is undefined unless too much awaits a flush; a writer
   * that carries on regardless is in the end made to wait synchronously. Never rejects.
   */
  backpressure(): Promise<void> | undefined
}

const PAGE = 256

/** Walks a range a page at a time. The table may change meanwhile. */
export function* scan<Value>(
  table: Table<Value>,
  prefix = '',
  after?: string,
  limit = PAGE,
): Generator<[string, Value]> {
  for (;;) {
    const page = table.range({ prefix, after, limit })
    yield* page
    if (page.length < limit) return
    after = page.at(-1)?.[0]
  }
}

export const SORTABLE_DIGITS = 12

let lastSortable = { value: NaN, key: '' }

/** A number as a key part that sorts by value. */
export function sortable(value: number): string {
  // One operation asks for the same key many times, and the same string is quicker to look up.
  if (lastSortable.value !== value)
    lastSortable = { value, key: value.toString(16).padStart(SORTABLE_DIGITS, '0') }
  return lastSortable.key
}
