import { decodeChanges } from './changes.js'
import type { RawBackend } from './disk.js'
import { sortedMap } from './sorted-map.js'

/** Keeps changes in memory, above a backend that is only read. */
export class MemoryBackend implements RawBackend {
  private readonly changes = sortedMap<string, Buffer | undefined>()

  constructor(private readonly stored?: RawBackend) {}

  get(key: string): Buffer | undefined {
    return this.changes.has(key) ? this.changes.get(key) : this.stored?.get(key)
  }

  before(key: string): [string, Buffer] | undefined {
    for (;;) {
      const [upper, lower] = [this.changes.nextLowerPair(key), this.stored?.before(key)]
      if (!upper || (lower && lower[0] > upper[0])) return lower
      if (upper[1]) return [upper[0], upper[1]]
      key = upper[0]
    }
  }

  *range(from: string, to: string): Generator<[string, Buffer]> {
    const stored = this.stored?.range(from, to)
    try {
      let lower = stored?.next()
      const storedBelow = function* (end: string): Generator<[string, Buffer]> {
        for (; lower && !lower.done && lower.value[0] <= end; lower = stored?.next())
          if (lower.value[0] < end) yield lower.value
      }
      for (const [key, value] of this.changes.entries(from)) {
        if (key >= to) break
        yield* storedBelow(key)
        if (value) yield [key, value]
      }
      yield* storedBelow(to)
    } finally {
      stored?.return?.()
    }
  }

  async write(batch: Buffer): Promise<void> {
    this.writeSync(batch)
  }

  writeSync(batch: Buffer): void {
    for (const { key, value } of decodeChanges(Buffer.from(batch))) this.changes.set(key, value)
  }

  async close(): Promise<void> {
    await this.stored?.close()
  }
}
