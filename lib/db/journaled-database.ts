import { must } from '../base/assert.js'
import type { Log } from '../base/environment.js'
import type { Change } from './changes.js'
import type { Database, Layout, Range, Table } from './database.js'
import { OPEN, UNDECODED, type Layer, type Pending } from './overlay.js'
import { ReadCache } from './read-cache.js'
import { decodeValue, encodeValue } from './values.js'
import type { WritePath } from './write-path.js'

const MAX_KEY_BYTES = 500

const CACHE_BYTES = 512 * 1024

/** So many short ranges of one table are remembered, and so many bytes of them. */
const MAX_LISTINGS = 64
const LISTING_BYTES = 16 * 1024

const BEYOND_LATIN1 = /[\u0100-\uffff]/

function checkLatin1(key: string): void {
  if (BEYOND_LATIN1.test(key)) throw new RangeError(`A key must be Latin-1: ${key}`)
}

function checkKey(key: string): void {
  if (key.length > MAX_KEY_BYTES) throw new RangeError(`A key of ${key.length} bytes is too long`)
  checkLatin1(key)
}

/** The least string above all that begin with `prefix`, if there is one. */
function endOf(prefix: string): string | undefined {
  let last = prefix.length - 1
  while (prefix.charCodeAt(last) === 0xff) last--
  return last < 0 ? undefined : prefix.slice(0, last) + String.fromCharCode(prefix.charCodeAt(last) + 1)
}

/** Reads one table: its pending changes first, then a cache of what the backend holds, then the backend. */
class CachedTable {
  private readonly cache: ReadCache
  /** By prefix: all its entries. Sync asks for the same few short lists at every message. */
  private readonly listings = new Map<string, readonly [string, unknown][]>()
  private listedBytes = 0

  constructor(
    readonly layer: Layer,
    private readonly layout: Layout<unknown> | undefined,
  ) {
    this.cache = new ReadCache(layout?.cacheBytes ?? CACHE_BYTES)
    layer.saved.on(({ key, value, encoded, used }) => {
      if (used && encoded) this.remember(key, value, encoded)
      else this.cache.delete(key)
    })
  }

  get(key: string): unknown {
    const change = this.layer.pending.get(key)
    if (change) return this.valueOf(change)
    const cached = this.cache.get(key)
    if (cached) return cached.value
    if (key.length > MAX_KEY_BYTES) return undefined
    checkLatin1(key)
    const encoded = this.layer.stored(key)
    const value = encoded && this.decode(key, encoded)
    this.remember(key, value, encoded)
    return value
  }

  range({ prefix = '', after, limit }: Range): [string, unknown][] {
    if (prefix.length > MAX_KEY_BYTES) return []
    const listing = after === undefined ? this.listings.get(prefix) : undefined
    if (listing) return listing.slice(0, limit)
    const from = after === undefined || after < prefix ? prefix : after.slice(0, MAX_KEY_BYTES) + '\0'
    checkLatin1(prefix + from)
    let bytes = 0
    const entries = this.layer.range(from, endOf(prefix), limit).map(([key, found]): [string, unknown] => {
      const isStored = found instanceof Uint8Array
      bytes += key.length + (isStored ? found.length : (found.encoded?.length ?? Infinity))
      return [key, isStored ? this.listed(key, found) : this.valueOf(found)]
    })
    if (after === undefined && entries.length < limit) this.rememberListing(prefix, entries, bytes)
    return entries
  }

  forgetReads(): void {
    this.cache.clear()
    this.forgetListings()
  }

  /** Call whenever an entry changes. */
  forgetListings(): void {
    if (this.listings.size > 0) this.listings.clear()
    this.listedBytes = 0
  }

  encode(value: unknown): Buffer {
    return encodeValue(this.layout?.pack ? this.layout.pack(value) : value)
  }

  private remember(key: string, value: unknown, encoded: Buffer | undefined): void {
    const heapBytes = 200 + key.length + 4 * (encoded?.length ?? 0)
    this.cache.set(key, value, heapBytes)
  }

  private rememberListing(prefix: string, entries: [string, unknown][], bytes: number): void {
    if (bytes > LISTING_BYTES) return
    if (this.listings.size >= MAX_LISTINGS || this.listedBytes + bytes > LISTING_BYTES) this.forgetListings()
    this.listings.set(prefix, entries.slice())
    this.listedBytes += bytes
  }

  private listed(key: string, encoded: Buffer): unknown {
    const value = this.decode(key, encoded)
    if (this.layout?.cachesRanges) this.remember(key, value, encoded)
    return value
  }

  private decode(key: string, encoded: Buffer): unknown {
    const value = decodeValue(encoded)
    return this.layout?.unpack ? this.layout.unpack(value, key) : value
  }

  private valueOf(change: Pending): unknown {
    if (change.value === UNDECODED)
      change.value = this.decode(change.key, must(change.encoded, 'a replayed value has bytes'))
    change.used = true
    return change.value
  }
}

/** One put or delete of the open transaction, with what it replaced. */
interface Write {
  readonly table: CachedTable
  readonly change: Pending
  readonly value: unknown
  readonly encoded: Buffer | undefined
  /** Undefined if the key was not pending. */
  readonly sequence: number | undefined
}

/** Tables and transactions. A change shows at once, and is taken back if it is not journaled. */
export class JournaledDatabase implements Database {
  private readonly tables = new Map<string, CachedTable>()
  private depth = 0
  private prepared = false
  private undos: (Write | (() => void))[] = []
  private effects: (() => void)[] = []
  private overdue: (() => void) | undefined

  constructor(
    private readonly writePath: WritePath,
    private readonly log: Log,
  ) {}

  table<Value>(name: string, layout?: Layout<Value>): Table<Value> {
    if (!/^[ -~]{1,100}$/.test(name)) throw new RangeError(`A table's name must be short ASCII: ${name}`)
    const table = this.tables.get(name) ?? new CachedTable(this.writePath.overlay.layer(name), layout)
    this.tables.set(name, table)
    return {
      get: (key) => table.get(key) as Value | undefined,
      put: (key, value) => this.write(table, key, value),
      delete: (key) => this.write(table, key, undefined),
      range: (range) => table.range(range) as [string, Value][],
    }
  }

  transact<Result>(change: () => Result): Result {
    if (this.overdue && this.depth === 0) this.runOverdue(this.overdue)
    const undoCount = this.undos.length
    const effectCount = this.effects.length
    let result: Result
    this.depth++
    try {
      result = change()
      if (this.depth === 1 && this.prepared) this.commit()
    } catch (error) {
      for (const undo of this.undos.splice(undoCount).reverse()) this.undo(undo)
      this.effects.length = effectCount
      throw error
    } finally {
      if (--this.depth === 0) this.prepared = false
    }
    if (this.depth === 0) {
      const { effects } = this
      if (this.undos.length > 0) this.undos = []
      if (effects.length > 0) this.effects = []
      for (const effect of effects) this.guard(effect)
    }
    return result
  }

  beforeNextTransaction(step: () => void): void {
    this.overdue = step
  }

  afterCommit(effect: () => void): void {
    if (this.depth > 0) this.effects.push(effect)
    else this.guard(effect)
  }

  onRollback(undo: () => void): void {
    if (this.depth > 0) this.undos.push(undo)
  }

  durable(): Promise<void> {
    // Inside a transaction, let it end first so that it is covered.
    if (this.depth > 0) return Promise.resolve().then(() => this.writePath.durable())
    return this.writePath.durable()
  }

  backpressure(): Promise<void> | undefined {
    return this.writePath.backpressure()
  }

  /** Empties the caches, for when the backend has changed beneath them. */
  forgetReads(): void {
    for (const table of this.tables.values()) table.forgetReads()
  }

  private runOverdue(step: () => void): void {
    this.overdue = undefined
    try {
      step()
    } catch (error) {
      this.overdue = step
      throw error
    }
  }

  private write(table: CachedTable, key: string, value: unknown): void {
    if (this.depth === 0) throw new Error('A table can be changed only inside a transaction')
    if (!this.prepared) this.writePath.prepare()
    this.prepared = true
    const { layer } = table
    const known = layer.pending.get(key)
    if (!known) checkKey(key)
    const change = known ?? layer.add(key)
    this.undos.push({
      table,
      change,
      value: change.value,
      encoded: change.encoded,
      sequence: known?.sequence,
    })
    layer.set(change, value, undefined, OPEN)
    table.forgetListings()
  }

  /** Only the last value of a key is encoded. */
  private commit(): void {
    const sequence = this.writePath.nextSequence
    const changes: Change[] = []
    let newKeys = 0
    for (const write of this.undos) {
      if (typeof write === 'function' || write.change.sequence !== OPEN) continue
      const { table, change } = write
      change.encoded = change.value === undefined ? undefined : table.encode(change.value)
      change.sequence = sequence
      changes.push({ prefix: table.layer.prefix, key: change.key, value: change.encoded })
      if (write.sequence === undefined) newKeys++
    }
    if (changes.length > 0) this.writePath.commit(changes, newKeys)
  }

  private undo(undo: Write | (() => void)): void {
    if (typeof undo === 'function') return this.guard(undo)
    const { table, change, value, encoded, sequence } = undo
    table.forgetListings()
    if (sequence === undefined) table.layer.remove(change)
    else table.layer.set(change, value, encoded, sequence)
  }

  private guard(listener: () => void): void {
    try {
      listener()
    } catch (error) {
      this.log.warn('A listener to a transaction failed', error)
    }
  }
}
