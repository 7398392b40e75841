import type { Log } from '../model/environment.js'
import { Cache } from './cache.js'
import type { Database, Range, Table } from './database.js'
import type { Overlay, Pending } from './overlay.js'
import { decodeValue, encodeValue } from './values.js'
import type { WritePath } from './write-path.js'

const MAX_KEY_BYTES = 500
const CACHE_BYTES = 16 * 1024 * 1024
const BEYOND_LATIN1 = /[\u0100-\uffff]/

/** A guess at what a decoded value takes on the heap. */
function cachedBytes(key: string, encoded: Buffer | undefined): number {
  return 200 + key.length + 3 * (encoded?.length ?? 0)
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

/** Tables and transactions. A change shows in the overlay at once, and is taken back if it is not journaled. */
export class JournaledDatabase implements Database {
  private readonly cache = new Cache<unknown>(CACHE_BYTES)
  private depth = 0
  private readonly changes: Pending[] = []
  private readonly undos: (() => void)[] = []
  private effects: (() => void)[] = []

  constructor(
    private readonly overlay: Overlay,
    private readonly writePath: WritePath,
    private readonly log: Log,
  ) {}

  table<Value>(name: string): Table<Value> {
    if (!/^[ -~]{1,100}$/.test(name)) throw new RangeError(`A table's name must be short ASCII: ${name}`)
    const space = name + '\0'
    const change = (key: string, value: Value | undefined): void => {
      if (key.length > MAX_KEY_BYTES) throw new RangeError(`A key of ${key.length} bytes is too long`)
      this.change(space + key, value)
    }
    return {
      get: (key) => (key.length > MAX_KEY_BYTES ? undefined : (this.get(space + key) as Value | undefined)),
      put: change,
      delete: (key) => change(key, undefined),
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
      if (this.depth === 1 && this.changes.length > 0) this.writePath.commit(this.changes)
    } catch (error) {
      for (const undo of this.undos.splice(undoCount).reverse()) this.guard(undo)
      this.changes.length = changeCount
      this.effects.length = effectCount
      throw error
    } finally {
      this.depth--
    }
    if (this.depth === 0) {
      const { effects } = this
      this.effects = []
      this.changes.length = this.undos.length = 0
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

  private get(key: string): unknown {
    const cached = this.cache.get(key)
    if (cached) return cached.value
    checkLatin1(key)
    const encoded = this.overlay.get(key)
    const value = encoded && decodeValue(encoded)
    this.cache.set(key, value, cachedBytes(key, encoded))
    return value
  }

  private change(key: string, value: unknown): void {
    if (this.depth === 0) throw new Error('A table can be changed only inside a transaction')
    checkLatin1(key)
    if (this.changes.length === 0) this.writePath.prepare()
    const encoded = value === undefined ? undefined : encodeValue(value)
    const change = { key, value: encoded, sequence: this.writePath.nextSequence }
    const previous = this.overlay.apply(change)
    this.cache.set(key, value, cachedBytes(key, encoded))
    this.changes.push(change)
    this.undos.push(() => {
      this.overlay.revert(change, previous)
      this.cache.delete(key)
    })
  }

  private range(space: string, { prefix = '', after, limit }: Range): [string, unknown][] {
    if (prefix.length > MAX_KEY_BYTES) return []
    const from = after === undefined || after < prefix ? prefix : after.slice(0, MAX_KEY_BYTES) + '\0'
    checkLatin1(prefix + from)
    return this.overlay
      .range(space + from, endOf(space + prefix), limit)
      .map(([key, encoded]) => [key.slice(space.length), decodeValue(encoded)])
  }

  private guard(listener: () => void): void {
    try {
      listener()
    } catch (error) {
      this.log.warn('A listener to a transaction failed', error)
    }
  }
}
