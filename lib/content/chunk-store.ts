import type { Log } from '../model/environment.js'
import { sha256, type Hash, type StoreNumber } from '../model/ids.js'
import { scan, type Database, type Table } from '../storage/database.js'
import type { Purpose } from '../storage/space.js'
import { ZEROS_HASH } from './chunker.js'
import type { Chunks } from './content-store.js'
import { HOLE, lengthOf, type Piece } from './pieces.js'
import { UnreadableError, type Segments } from './segments.js'
import type { Totals } from './totals.js'

/**
 * A damaged chunk counts as absent but keeps its record: the fault may pass, and garbage collection has to tell
 * a lost index from one that was never fetched.
 */
export type ChunkRecord = readonly [
  pieces: readonly Piece[],
  stores: readonly StoreNumber[],
  damaged: boolean,
]

/** A chunk in more pieces than this is written out anew, to keep reads quick and records small. */
const MAX_PIECES = 32

function keyOf(hash: Hash): string {
  return Buffer.from(hash, 'hex').toString('latin1')
}

function soundBytes(record: ChunkRecord | undefined): number {
  return record && !record[2] ? lengthOf(record[0]) : 0
}

/** Where each chunk lies and who may be given it. */
export class ChunkStore implements Chunks {
  /** Set by a running garbage collection, to hear of each chunk that it has to keep. */
  onUse: ((hash: Hash) => void) | undefined
  private readonly table: Table<ChunkRecord>
  private readonly damageListeners: ((hash: Hash) => void)[] = []

  constructor(
    private readonly database: Database,
    private readonly segments: Segments,
    private readonly totals: Totals,
    private readonly log: Log,
  ) {
    this.table = database.table('content.chunks')
  }

  storesOf(hash: Hash): readonly StoreNumber[] | undefined {
    const record = this.recordOf(hash)
    if (!record || record[2]) return undefined
    this.onUse?.(hash)
    return record[1]
  }

  has(hash: Hash): boolean {
    return this.recordOf(hash)?.[2] === false
  }

  /** Always from the disk. */
  read(hash: Hash): Buffer | undefined {
    const record = this.recordOf(hash)
    if (!record) return undefined
    const data = this.load(record[0])
    const sound = data !== undefined && sha256(data) === hash
    if (sound === record[2]) this.setDamaged(hash, !sound)
    return sound ? data : undefined
  }

  put(hash: Hash, data: Buffer, store: StoreNumber): void {
    this.keep(hash, [data], undefined, store, 'content')
  }

  grant(hash: Hash, store: StoreNumber): void {
    const record = this.recordOf(hash)
    if (!record) return
    this.onUse?.(hash)
    const [pieces, stores, damaged] = record
    if (!stores.includes(store)) this.save(hash, [pieces, [...stores, store], damaged])
  }

  isDamaged(hash: Hash): boolean {
    return this.recordOf(hash)?.[2] === true
  }

  *hashes(after?: Hash): Generator<Hash> {
    for (const [hash] of this.records(after)) yield hash
  }

  onDamage(listener: (hash: Hash) => void): void {
    this.damageListeners.push(listener)
  }

  /** Records the chunk made of `parts`. Writes it only if `pieces`, where its bytes lie already, will not do. */
  keep(
    hash: Hash,
    parts: readonly Buffer[],
    pieces: readonly Piece[] | undefined,
    store: StoreNumber,
    purpose: Purpose,
  ): void {
    const whole = (): Buffer => (parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts))
    const old = this.recordOf(hash)
    this.onUse?.(hash)
    this.database.transact(() => {
      // Comparing first means that good bytes are never given up for a copy that has rotted unnoticed.
      const duplicate =
        old?.[2] === false && (hash === ZEROS_HASH || this.load(old[0])?.equals(whole()) === true)
      let place = pieces
      if (duplicate) place = old[0]
      else if (hash === ZEROS_HASH) place = [[HOLE, 0, whole().length]]
      else if (
        !place ||
        place.length > MAX_PIECES ||
        !place.every(([segment]) => this.segments.lasts(segment))
      ) {
        place = [this.segments.append(whole(), purpose)]
      }
      if (pieces && place !== pieces) {
        this.totals.add('wastedBytes', lengthOf(pieces.filter(([segment]) => segment !== HOLE)))
      }
      if (duplicate) this.grant(hash, store)
      else this.save(hash, [place, [...new Set(old?.[1]).add(store)], false])
    })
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

  private load(pieces: readonly Piece[]): Buffer | undefined {
    try {
      return this.segments.read(pieces)
    } catch (error) {
      if (error instanceof UnreadableError) return undefined
      throw error
    }
  }

  private setDamaged(hash: Hash, damaged: boolean): void {
    const record = this.recordOf(hash)
    if (!record) return
    // The reader's own transaction is likely to fail now, and must not take the finding with it.
    this.database.onRollback(() => queueMicrotask(() => this.recheck(hash)))
    try {
      this.save(hash, [record[0], record[1], damaged])
    } catch (error) {
      this.log.warn(`The state of chunk ${hash} could not be recorded`, error)
    }
    if (!damaged) return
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
