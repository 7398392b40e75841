import type { Log } from '../model/environment.js'
import { Cache } from './cache.js'
import type { Database, Layout, Range, Table } from './database.js'
import type { Overlay, Pending } from './overlay.js'
import { decodeValue, encodeValue } from './values.js'
import type { WritePath } from './write-path.js'

const MAX_KEY_BYTES = 500
const CACHE_BYTES = 512 * 1024
const BEYOND_LATIN1 = /[\u0100-\uffff]/

/** One table's share of the keys. */
interface Space {
  readonly prefix: string
  readonly layout: Layout<unknown> | undefined
  readonly cache: Cache<unknown>
  /** What the open transaction has put, or with undefined deleted. Only the last value of a key is encoded. */
  readonly staged: Map<string, unknown>
}

/** A guess at what a decoded value takes on the heap. */
function cachedBytes(key: string, encoded: Buffer | undefined): number {
  return 200 + key.length + 4 * (encoded?.length ?? 0)
}

function checkLatin1(key: string): void {
  if (BEYOND_LATIN1.test(key)) throw new RangeError(`A key must be Latin-1: ${key}`)
}

/** The least string above all that begin with `prefix`, which holds a byte below 0xff. */
function endOf(prefix: string): string {
  let last = prefix.length - 1
  while (prefix.charCodeAt(last) === 0xff) last--
  return prefix.slice(0, last) + String.fromCharCode(prefix.charCodeAt(last) + 1)
}

function decodeIn({ layout }: Space, encoded: Buffer): unknown {
  const value = decodeValue(encoded)
  return layout ? layout.unpack(value) : value
}

/** Tables and transactions. A change shows at once, and is taken back if it is not journaled. */
export class JournaledDatabase implements Database {
  private readonly spaces = new Map<string, Space>()
  private readonly touched = new Set<Space>()
  private depth = 0
  private prepared = false
  private readonly changes: Pending[] = []
  private readonly undos: (() => void)[] = []
  private effects: (() => void)[] = []

  constructor(
    private readonly overlay: Overlay,
    private readonly writePath: WritePath,
    private readonly log: Log,
  ) {}

  table<Value>(name: string, layout?: Layout<Value>): Table<Value> {
    if (!/^[ -~]{1,100}$/.test(name)) throw new RangeError(`A table's name must be short ASCII: ${name}`)
    const space = this.spaces.get(name) ?? {
      prefix: `${name}\0`,
      layout,
      cache: new Cache(layout?.cacheBytes ?? CACHE_BYTES),
      staged: new Map(),
    }
    this.spaces.set(name, space)
    return {
      get: (key) => this.get(space, key) as Value | undefined,
      put: (key, value) => this.stage(space, key, value),
      delete: (key) => this.stage(space, key, undefined),
      range: (range) => this.range(space, range) as [string, Value][],
    }
  }

  transact<Result>(change: () => Result): Result {
    const changeCount = this.changes.length
    const undoCount = this.undos.length
    const effectCount = this.effects.length
    let result: Result
    this.depth++
    try {
      result = change()
      if (this.depth === 1 && this.prepared) this.commit()
    } catch (error) {
      for (const undo of this.undos.splice(undoCount).reverse()) this.guard(undo)
      this.changes.length = changeCount
      this.effects.length = effectCount
      throw error
    } finally {
      if (--this.depth === 0) this.prepared = false
    }
    if (this.depth === 0) {
      const { effects } = this
      this.changes.length = this.undos.length = 0
      if (effects.length > 0) this.effects = []
      for (const effect of effects) this.guard(effect)
    }
    return result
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

  relief(): Promise<void> | undefined {
    return this.writePath.relief()
  }

  private get(space: Space, key: string): unknown {
    if (space.staged.size > 0 && space.staged.has(key)) return space.staged.get(key)
    const cached = space.cache.get(key)
    if (cached) return cached.value
    if (key.length > MAX_KEY_BYTES) return undefined
    checkLatin1(key)
    const encoded = this.overlay.get(space.prefix + key)
    const value = encoded && decodeIn(space, encoded)
    space.cache.set(key, value, cachedBytes(key, encoded))
    return value
  }

  private stage(space: Space, key: string, value: unknown): void {
    if (this.depth === 0) throw new Error('A table can be changed only inside a transaction')
    const { staged } = space
    if (staged.has(key)) {
      const before = staged.get(key)
      this.undos.push(() => staged.set(key, before))
    } else {
      if (key.length > MAX_KEY_BYTES) throw new RangeError(`A key of ${key.length} bytes is too long`)
      checkLatin1(key)
      if (!this.prepared) this.writePath.prepare()
      this.prepared = true
      this.touched.add(space)
      this.undos.push(() => staged.delete(key))
    }
    staged.set(key, value)
  }

  private commit(): void {
    for (const space of this.touched) this.flush(space)
    if (this.changes.length > 0) this.writePath.commit(this.changes)
    this.touched.clear()
  }

  /** Moves a table's staged changes into the overlay, where a range sees them. */
  private flush(space: Space): void {
    const { prefix, layout, cache, staged } = space
    if (staged.size === 0) return
    const sequence = this.writePath.nextSequence
    const entries = [...staged]
    const applied: [Pending, Pending | undefined][] = []
    this.undos.push(() => {
      for (const [change, previous] of applied) this.overlay.revert(change, previous)
      for (const [key, value] of entries) {
        cache.delete(key)
        staged.set(key, value)
      }
    })
    staged.clear()
    for (const [key, value] of entries) {
      const encoded = value === undefined ? undefined : encodeValue(layout ? layout.pack(value) : value)
      const change = { key: prefix + key, value: encoded, sequence }
      applied.push([change, this.overlay.apply(change)])
      cache.set(key, value, cachedBytes(key, encoded))
      this.changes.push(change)
    }
  }

  private range(space: Space, { prefix = '', after, limit }: Range): [string, unknown][] {
    if (prefix.length > MAX_KEY_BYTES) return []
    const from = after === undefined || after < prefix ? prefix : after.slice(0, MAX_KEY_BYTES) + '\0'
    checkLatin1(prefix + from)
    this.flush(space)
    return this.overlay
      .range(space.prefix + from, endOf(space.prefix + prefix), limit)
      .map(([key, encoded]) => [key.slice(space.prefix.length), decodeIn(space, encoded)])
  }

  private guard(listener: () => void): void {
    try {
      listener()
    } catch (error) {
      this.log.warn('A listener to a transaction failed', error)
    }
  }
}
