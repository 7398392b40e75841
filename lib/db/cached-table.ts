import { LRUCache } from 'lru-cache'
import { must } from '../base/assert.js'
import type { Layout, Range } from './database.js'
import { UNDECODED, type Layer, type Pending } from './layer.js'
import { decodeValue, encodeValue } from './values.js'

const MAX_KEY_BYTES = 500
const CACHE_BYTES = 512 * 1024
const BEYOND_LATIN1 = /[\u0100-\uffff]/

function checkLatin1(key: string): void {
  if (BEYOND_LATIN1.test(key)) throw new RangeError(`A key must be Latin-1: ${key}`)
}

export function checkKey(key: string): void {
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
export class CachedTable {
  private readonly cache: LRUCache<string, { readonly value: unknown }>

  constructor(
    readonly layer: Layer,
    private readonly layout: Layout<unknown> | undefined,
  ) {
    this.cache = new LRUCache({ maxSize: layout?.cacheBytes ?? CACHE_BYTES })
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
    const value = encoded && this.decode(encoded)
    this.remember(key, value, encoded)
    return value
  }

  range({ prefix = '', after, limit }: Range): [string, unknown][] {
    if (prefix.length > MAX_KEY_BYTES) return []
    const from = after === undefined || after < prefix ? prefix : after.slice(0, MAX_KEY_BYTES) + '\0'
    checkLatin1(prefix + from)
    return this.layer
      .range(from, endOf(prefix), limit)
      .map(([key, found]) => [
        key,
        found instanceof Uint8Array ? this.listed(key, found) : this.valueOf(found),
      ])
  }

  encode(value: unknown): Buffer {
    return encodeValue(this.layout?.pack ? this.layout.pack(value) : value)
  }

  private remember(key: string, value: unknown, encoded: Buffer | undefined): void {
    const heapBytes = 200 + key.length + 4 * (encoded?.length ?? 0)
    // The cache would refuse a value larger than itself, which would then be decoded at every read.
    this.cache.set(key, { value }, { size: Math.min(heapBytes, this.cache.maxSize >> 1) })
  }

  private listed(key: string, encoded: Buffer): unknown {
    const value = this.decode(encoded)
    if (this.layout?.cachesRanges) this.remember(key, value, encoded)
    return value
  }

  private decode(encoded: Buffer): unknown {
    const value = decodeValue(encoded)
    return this.layout?.unpack ? this.layout.unpack(value) : value
  }

  private valueOf(change: Pending): unknown {
    if (change.value === UNDECODED)
      change.value = this.decode(must(change.encoded, 'a replayed value has bytes'))
    change.used = true
    return change.value
  }
}
