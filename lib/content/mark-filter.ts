import type { Random } from '../base/environment.js'
import type { Hash } from '../model/ids.js'

const BITS_PER_CHUNK = 32
const MIN_BITS_LOG2 = 16
const MAX_BITS_LOG2 = 28
const PROBES = 6

/**
 * A Bloom filter of the chunks to keep. It may keep a dead chunk, about once in 40,000; the salt makes that
 * a different chunk in each run.
 */
export class MarkFilter {
  private readonly bits: Uint8Array
  private readonly shift: number
  private readonly salt: Buffer

  constructor(chunks: number, random: Random) {
    const wanted = Math.ceil(Math.log2((chunks + 1) * BITS_PER_CHUNK))
    const log2 = Math.min(MAX_BITS_LOG2, Math.max(MIN_BITS_LOG2, wanted))
    this.bits = new Uint8Array(2 ** log2 / 8)
    this.shift = 32 - log2
    this.salt = random(4 * PROBES)
  }

  add(hash: Hash): void {
    for (let probe = 0; probe < PROBES; probe++) {
      const bit = this.bitOf(hash, probe)
      this.bits[bit >>> 3] = (this.bits[bit >>> 3] as number) | (1 << (bit & 7))
    }
  }

  has(hash: Hash): boolean {
    for (let probe = 0; probe < PROBES; probe++) {
      const bit = this.bitOf(hash, probe)
      if (((this.bits[bit >>> 3] as number) & (1 << (bit & 7))) === 0) return false
    }
    return true
  }

  private bitOf(hash: Hash, probe: number): number {
    const word = parseInt(hash.slice(8 * probe, 8 * probe + 8), 16)
    return Math.imul(word, this.salt.readInt32LE(4 * probe) | 1) >>> this.shift
  }
}
