interface Entry {
  readonly value: unknown
  readonly bytes: number
  wasRead: boolean
}

/** A cache that is too full is cut down to this part of its size. */
const KEPT = 7 / 8

/**
 * A table's decoded values, within a number of bytes. The oldest go first, but one that has been read gets a second
 * chance. Every operation reads tables many times, and an exact LRU costs several times as much for each.
 */
export class ReadCache {
  private readonly entries = new Map<string, Entry>()
  private bytes = 0

  constructor(private readonly maxBytes: number) {}

  get(key: string): { readonly value: unknown } | undefined {
    const entry = this.entries.get(key)
    if (entry) entry.wasRead = true
    return entry
  }

  set(key: string, value: unknown, size: number): void {
    // A value that is larger than the cache is kept too, or it would be decoded at every read.
    const bytes = Math.min(size, this.maxBytes >> 1)
    this.delete(key)
    if (this.bytes + bytes > this.maxBytes) this.shrinkTo(KEPT * this.maxBytes - bytes)
    this.entries.set(key, { value, bytes, wasRead: false })
    this.bytes += bytes
  }

  delete(key: string): void {
    const entry = this.entries.get(key)
    if (!entry) return
    this.entries.delete(key)
    this.bytes -= entry.bytes
  }

  clear(): void {
    this.entries.clear()
    this.bytes = 0
  }

  private shrinkTo(bytes: number): void {
    for (const [key, entry] of this.entries) {
      if (this.bytes <= bytes) return
      this.entries.delete(key)
      if (entry.wasRead) this.entries.set(key, entry)
      else this.bytes -= entry.bytes
      entry.wasRead = false
    }
  }
}
