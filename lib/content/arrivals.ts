import { ProtocolError } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import { sha256, type StoreNumber } from '../model/ids.js'
import { LONG_BYTES } from './chunk-store.js'
import { ZEROS_HASH } from './chunker.js'
import type { Arrival } from './content-store.js'
import type { Parts } from './parts.js'

/** Less than this is quicker to write and hash than to hand to other threads. */
const BULK_BYTES = 192 * 1024

/** Verifies and keeps the chunks that a peer has sent. Large batches are written and hashed off the serving thread. */
export class Arrivals {
  constructor(private readonly parts: Parts) {}

  take(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> | undefined {
    const isBulk = ([hash, { length }]: Arrival): boolean =>
      length >= LONG_BYTES && hash !== ZEROS_HASH && !this.parts.chunks.recordOf(hash)
    const bulk = new Set(arrivals.filter(isBulk))
    if (totalLength(Array.from(bulk, ([, data]) => data)) < BULK_BYTES) bulk.clear()
    this.takeNow(
      arrivals.filter((arrival) => !bulk.has(arrival)),
      store,
    )
    return bulk.size > 0 ? this.takeBulk([...bulk], store) : undefined
  }

  private takeNow(arrivals: readonly Arrival[], store: StoreNumber): void {
    if (arrivals.length === 0) return
    if (arrivals.some(([hash, data]) => sha256(data) !== hash))
      throw new ProtocolError('a chunk does not match its hash')
    this.parts.chunks.putAll(new Map(arrivals), store)
  }

  /** Writes the chunks and hashes them from the file. `takeNow` retries any that fail, so only a bad one blames the peer. */
  private async takeBulk(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> {
    const { segments, cutter, chunks, database, totals } = this.parts
    const { pieces, written } = segments.appendInBackground(arrivals.map(([, data]) => data))
    const digests = await written.then(() => cutter.digest(pieces)).catch(() => undefined)
    segments.checkOpen()
    const left = database.transact(() =>
      arrivals.filter(([hash, { length }], index) => {
        const digest = digests?.[index]
        if (
          digest?.hash === hash &&
          chunks.adopt({ ...digest, pieces: pieces.slice(index, index + 1) }, store)
        )
          return false
        totals.add('wastedBytes', length)
        return true
      }),
    )
    this.takeNow(left, store)
  }
}
