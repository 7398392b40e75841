import { decodeChanges } from './changes.js'
import type { RawBackend } from './disk.js'
import { laidOver, sortedMap } from './sorted-map.js'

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
    for (const [key, value] of laidOver(this.changes.entries(from), to, this.stored?.range(from, to)))
      if (value) yield [key, value]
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
