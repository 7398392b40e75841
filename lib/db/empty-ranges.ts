import { sortedMap } from './sorted-map.js'

/** Disjoint key ranges known to hold nothing, so that a run of tombstones is walked once, not once a query. */
export class EmptyRanges {
  private readonly ends = sortedMap<string, string>()

  constructor(private readonly limit = 1024) {}

  /** Where the empty range around `key` ends, exclusively. */
  endOf(key: string): string | undefined {
    return this.around(key)?.[1]
  }

  add(from: string, to: string): void {
    if (this.ends.size >= this.limit) this.ends.clear()
    const start = this.around(from)?.[0] ?? from
    const end = this.around(to)?.[1] ?? to
    this.ends.deleteRange(start, end, false)
    this.ends.set(start, end)
  }

  /** Call whenever `key` may have come to exist. */
  fill(key: string): void {
    const range = this.around(key)
    if (!range) return
    const [start, end] = range
    if (start < key) this.ends.set(start, key)
    else this.ends.delete(start)
    if (key + '\0' < end && this.ends.size < this.limit) this.ends.set(key + '\0', end)
  }

  clear(): void {
    this.ends.clear()
  }

  private around(key: string): [start: string, end: string] | undefined {
    if (this.ends.size === 0) return undefined
    const range = this.ends.getPairOrNextLower(key)
    return range && key < range[1] ? range : undefined
  }
}
