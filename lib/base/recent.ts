/** A map that keeps only its most recently set entries. */
export class Recent<Key, Value> extends Map<Key, Value> {
  constructor(private readonly capacity: number) {
    super()
  }

  override set(key: Key, value: Value): this {
    this.delete(key)
    if (this.size >= this.capacity) {
      let excess = Math.ceil(this.capacity / 8)
      for (const oldest of this.keys()) {
        if (excess-- === 0) break
        this.delete(oldest)
      }
    }
    return super.set(key, value)
  }
}
