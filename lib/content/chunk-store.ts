import { checksumOf } from '../base/checksum.js'
import type { Log } from '../base/environment.js'
import { totalLength } from '../base/lengths.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Layout, type Table } from '../db/database.js'
import type { Purpose } from '../db/space.js'
import { sha256, type Hash, type StoreNumber } from '../model/ids.js'
import { ChunkRing, RING_BYTES } from './chunk-ring.js'
import { ZEROS_HASH } from './chunker.js'
import type { Totals } from './parts.js'
import { HOLE, lengthOf, type Piece } from './pieces.js'
import type { Precut } from './precuts.js'
import { UnreadableError, type Segments } from './segments.js'

/**
 * A damaged chunk counts as absent but keeps its record: the fault may pass, and garbage collection has to tell
 * a lost index from one that was never fetched. `checksum` is the CRC-32 of the bytes that gave the hash.
 */
export interface ChunkRecord {
  readonly pieces: readonly Piece[]
  readonly stores: readonly StoreNumber[]
  readonly damaged?: boolean
  readonly checksum?: number
}

type Packed = [pieces: readonly Piece[], stores: readonly StoreNumber[], damaged: boolean, checksum?: number]

const LAYOUT: Layout<ChunkRecord> = {
  pack: ({ pieces, stores, damaged = false, checksum }): Packed =>
    checksum === undefined ? [pieces, stores, damaged] : [pieces, stores, damaged, checksum],
  unpack: ([pieces, stores, damaged, checksum]: Packed) => ({ pieces, stores, damaged, checksum }),
  // This holds the records of a file of a gigabyte, which is usually sent or read soon after it came.
  cacheBytes: 8 * 1024 * 1024,
}

/** A chunk in more pieces than this is written out anew, to keep reads quick and records small. */
const MAX_PIECES = 32
/** A shorter chunk gets no checksum and is not cached: reading and hashing it cost little beside finding it. */
export const LONG_BYTES = 16 * 1024

const keyBytes = Buffer.alloc(32)
let last = { hash: '', key: '' }

/** One chunk is mostly looked up several times in a row. */
function keyOf(hash: Hash): string {
  if (hash !== last.hash) last = { hash, key: keyBytes.toString('latin1', 0, keyBytes.write(hash, 'hex')) }
  return last.key
}

function checksumIfLong(parts: readonly Buffer[]): number | undefined {
  if (totalLength(parts) < LONG_BYTES) return undefined
  return parts.reduce((checksum, part) => checksumOf(part, checksum), 0)
}

function storesWith(store: StoreNumber, old: ChunkRecord | undefined): StoreNumber[] {
  return [...new Set(old?.stores).add(store)]
}

function soundBytes(record: ChunkRecord | undefined): number {
  return record && !record.damaged ? lengthOf(record.pieces) : 0
}

/** Where each chunk lies. Stores that have the same bytes use one chunk, which lists the stores that may serve it. */
export class ChunkStore {
  /** A chunk was kept, granted or promised, so a garbage collection that is running must not drop it. */
  readonly used = new Signal<[Hash]>()
  private readonly table: Table<ChunkRecord>
  private readonly ring = new ChunkRing()
  private readonly damageListeners: ((hash: Hash) => void)[] = []

  constructor(
    private readonly database: Database,
    private readonly segments: Segments,
    private readonly totals: Totals,
    private readonly log: Log,
  ) {
    this.table = database.table('content.chunks', LAYOUT)
  }

  /** The stores that the chunk belongs to, or undefined if it is not here. */
  storesOf(hash: Hash): readonly StoreNumber[] | undefined {
    const record = this.soundRecordOf(hash)
    if (record) this.used.emit(hash)
    return record?.stores
  }

  /** Whether the chunk is here and belongs to the store. */
  isIn(hash: Hash, store: StoreNumber): boolean {
    return this.storesOf(hash)?.includes(store) ?? false
  }

  has(hash: Hash): boolean {
    return this.soundRecordOf(hash) !== undefined
  }

  /** Reads a chunk from the disk and checks its hash. If that fails, the chunk is reported as damaged. */
  read(hash: Hash): Buffer | undefined {
    const record = this.recordOf(hash)
    if (!record) return undefined
    const data = this.load(record.pieces)
    const sound = data !== undefined && sha256(data) === hash
    if (sound === !!record.damaged) this.setDamaged(hash, { ...record, damaged: !sound })
    return sound ? data : undefined
  }

  /** The length of a chunk that is here, sound or not. */
  sizeOf(hash: Hash): number | undefined {
    const record = this.recordOf(hash)
    return record && lengthOf(record.pieces)
  }

  /** As `read`, but quicker: it accepts a long chunk by its checksum. `target` must be just as long as the chunk. */
  readInto(hash: Hash, target: Buffer): boolean {
    const record = this.recordOf(hash)
    if (!record || lengthOf(record.pieces) !== target.length) return false
    const { pieces, damaged, checksum } = record
    if (!damaged && this.load(pieces, target)) {
      if (checksum === undefined ? sha256(target) === hash : checksumOf(target) === checksum) return true
    }
    // Only the hash decides whether a chunk is damaged.
    return this.read(hash)?.copy(target) !== undefined
  }

  /** Keeps bytes that the caller has verified. If the chunk is here already, just adds the store. */
  put(hash: Hash, data: Buffer, store: StoreNumber): void {
    this.keep(hash, [data], undefined, store, 'content')
  }

  /** Copies what fits of a chunk that begins at `at` in the target. False if it is not here. */
  copy(hash: Hash, size: number, target: Buffer, at: number): boolean {
    let data = this.ring.get(hash)
    if (!data || !this.has(hash)) {
      if (at >= 0 && at + size <= target.length) return this.readInto(hash, target.subarray(at, at + size))
      if (size < LONG_BYTES) data = this.read(hash)
      else if (this.readInto(hash, (data = this.ring.reserve(size)))) this.ring.keep(hash, data)
      else return false
    }
    return data?.copy(target, Math.max(0, at), Math.max(0, -at)) !== undefined
  }

  /** As `put` for each, with one write to the disk. */
  putAll(chunks: ReadonlyMap<Hash, Buffer>, store: StoreNumber): void {
    this.database.transact(() => {
      const fresh: [Hash, Buffer][] = []
      let bytes = 0
      for (const [hash, data] of chunks) {
        if (hash === ZEROS_HASH || this.recordOf(hash) || bytes + data.length > RING_BYTES) {
          this.put(hash, data, store)
        } else {
          fresh.push([hash, data])
          bytes += data.length
        }
      }
      if (fresh.length === 0) return
      const joined = this.ring.reserve(bytes)
      fresh.reduce((at, [, data]) => at + data.copy(joined, at), 0)
      const [segment, position] = this.segments.append(joined, 'content')
      let at = 0
      for (const [hash, { length }] of fresh) {
        const data = joined.subarray(at, at + length)
        this.used.emit(hash)
        this.save(hash, {
          pieces: [[segment, position + at, length]],
          stores: [store],
          checksum: checksumIfLong([data]),
        })
        at += length
      }
    })
  }

  /** Adds a store to a chunk that is here. */
  grant(hash: Hash, store: StoreNumber): void {
    const record = this.recordOf(hash)
    if (!record) return
    this.used.emit(hash)
    if (!record.stores.includes(store)) this.save(hash, { ...record, stores: [...record.stores, store] })
  }

  /** Whether the chunk was here, and could not be read back when last tried. */
  isDamaged(hash: Hash): boolean {
    return this.recordOf(hash)?.damaged ?? false
  }

  /** Every chunk that is or was here, in order. */
  *hashes(after?: Hash): Generator<Hash> {
    for (const [hash] of this.records(after)) yield hash
  }

  onDamage(listener: (hash: Hash) => void): void {
    this.damageListeners.push(listener)
  }

  /** Records the chunk made of `parts`. If its bytes lie in `pieces` already, they are not usually written again. */
  keep(
    hash: Hash,
    parts: readonly Buffer[],
    pieces: readonly Piece[] | undefined,
    store: StoreNumber,
    purpose: Purpose,
  ): void {
    const whole = (): Buffer => (parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts))
    const old = this.recordOf(hash)
    this.used.emit(hash)
    this.database.transact(() => {
      // The old copy may have rotted unnoticed, so it is compared before the new bytes are given up for it.
      const duplicate =
        old && !old.damaged && (hash === ZEROS_HASH || this.load(old.pieces)?.equals(whole()) === true)
      let place = pieces
      if (duplicate) place = old.pieces
      else if (hash === ZEROS_HASH) place = [[HOLE, 0, whole().length]]
      else if (!place || !this.canHoldChunk(place)) place = [this.segments.append(whole(), purpose)]
      if (pieces && place !== pieces) {
        this.totals.add('wastedBytes', lengthOf(pieces.filter(([segment]) => segment !== HOLE)))
      }
      if (duplicate) this.grant(hash, store)
      else this.save(hash, { pieces: place, stores: storesWith(store, old), checksum: checksumIfLong(parts) })
    })
  }

  /**
   * Records a chunk where it lies, without reading it. Returns false if those pieces cannot hold a chunk.
   * An older copy that is sound stays in use, since the new bytes are not durable yet.
   */
  adopt({ hash, size, checksum, pieces }: Precut, store: StoreNumber): boolean {
    if (!this.canHoldChunk(pieces)) return false
    const old = this.recordOf(hash)
    const zeros = hash === ZEROS_HASH
    const copy =
      old && !old.damaged && lengthOf(old.pieces) === size && this.load(old.pieces, this.ring.reserve(size))
    this.used.emit(hash)
    this.database.transact(() => {
      if (old || zeros) this.totals.add('wastedBytes', size)
      if (copy && checksumOf(copy) === checksum) return this.grant(hash, store)
      this.save(hash, {
        pieces: zeros ? [[HOLE, 0, size]] : pieces,
        stores: storesWith(store, old),
        checksum,
      })
    })
    return true
  }

  /** The chunk's bytes, which were sound, have been copied to `pieces`. */
  move(hash: Hash, pieces: readonly Piece[]): void {
    const { stores = [], checksum } = this.recordOf(hash) ?? {}
    this.save(hash, { pieces, stores, checksum })
  }

  recordOf(hash: Hash): ChunkRecord | undefined {
    return this.table.get(keyOf(hash))
  }

  /** A record may be out of date by the time it is yielded, if the caller pauses. */
  *records(after?: Hash): Generator<[Hash, ChunkRecord]> {
    for (const [key, record] of scan(this.table, '', after && keyOf(after)))
      yield [Buffer.from(key, 'latin1').toString('hex') as Hash, record]
  }

  /** Undefined drops the chunk. */
  save(hash: Hash, record: ChunkRecord | undefined): void {
    const key = keyOf(hash)
    const old = this.table.get(key)
    this.database.transact(() => {
      if (record) this.table.put(key, record)
      else this.table.delete(key)
      this.totals.add('chunks', (record ? 1 : 0) - (old ? 1 : 0))
      this.totals.add('contentBytes', soundBytes(record) - soundBytes(old))
    })
  }

  private soundRecordOf(hash: Hash): ChunkRecord | undefined {
    const record = this.recordOf(hash)
    return record?.damaged ? undefined : record
  }

  private canHoldChunk(place: readonly Piece[]): boolean {
    return place.length <= MAX_PIECES && place.every(([segment]) => this.segments.lasts(segment))
  }

  private load(pieces: readonly Piece[], target?: Buffer): Buffer | undefined {
    try {
      return this.segments.read(pieces, target)
    } catch (error) {
      if (error instanceof UnreadableError) return undefined
      throw error
    }
  }

  private setDamaged(hash: Hash, record: ChunkRecord): void {
    // The reader's transaction is likely to fail now. That would undo this record, so the chunk is then read again.
    this.database.onRollback(() => queueMicrotask(() => this.recheck(hash)))
    try {
      this.save(hash, record)
    } catch (error) {
      this.log.warn(`The state of chunk ${hash} could not be recorded`, error)
    }
    if (!record.damaged) return
    this.database.afterCommit(() => this.log.warn(`Chunk ${hash} is damaged on the disk`))
    for (const listener of this.damageListeners) this.database.afterCommit(() => listener(hash))
  }

  private recheck(hash: Hash): void {
    try {
      this.read(hash)
    } catch (error) {
      this.log.warn(`Chunk ${hash} could not be checked`, error)
    }
  }
}
