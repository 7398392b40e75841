import { createHash } from 'node:crypto'

/** A seeded generator (xorshift128). `fork` gives an independent one, so that parts do not disturb each other. */
export class Random {
  #state

  constructor(seed) {
    this.seed = String(seed)
    const digest = createHash('sha256').update(this.seed).digest()
    this.#state = [0, 4, 8, 12].map((offset) => digest.readUInt32LE(offset))
  }

  fork(label) {
    return new Random(`${this.seed}/${label}`)
  }

  /** Returns a function that takes the generator back to this point. */
  mark() {
    const state = this.#state
    return () => void (this.#state = state)
  }

  next() {
    const [x, y, z, w] = this.#state
    const t = x ^ (x << 11)
    const value = (w ^ (w >>> 19) ^ t ^ (t >>> 8)) >>> 0
    this.#state = [y, z, w, value]
    return value
  }

  below(limit) {
    return this.next() % limit
  }

  pick(items) {
    return items[this.below(items.length)]
  }

  bytes = (length) => {
    const bytes = Buffer.allocUnsafe(length)
    for (let index = 0; index < length; index++) bytes[index] = this.next() >>> 8
    return bytes
  }
}
