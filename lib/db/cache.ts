interface Entry<Value> {
  readonly value: Value
  readonly bytes: number
}

/** Keeps what was used lately in two generations, so that a hit costs one look-up and no bookkeeping. */
export class Cache<Value> {
  private young = new Map<string, Entry<Value>>()
  private old = new Map<string, Entry<Value>>()
  private youngBytes = 0

  constructor(private readonly maxBytes: number) {}

  get(key: string): { readonly value: Value } | undefined {
    const young = this.young.get(key)
    if (young) return young
    const old = this.old.get(key)
    if (old) this.set(key, old.value, old.bytes)
    return old
  }

  set(key: string, value: Value, bytes: number): void {
    this.youngBytes += bytes - (this.young.get(key)?.bytes ?? 0)
    this.young.set(key, { value, bytes })
    if (this.youngBytes <= this.maxBytes / 2) return
    this.old = this.young
    this.young = new Map()
    this.youngBytes = 0
  }

  delete(key: string): void {
    this.youngBytes -= this.young.get(key)?.bytes ?? 0
    this.young.delete(key)
    this.old.delete(key)
  }
}
