import { disposable } from '../base/disposal.js'
import { FileError } from '../base/errors.js'
import { sortable, type Table } from '../db/database.js'
import { MAX_FILE_BYTES, type Content } from '../model/content.js'
import type { StoreNumber } from '../model/ids.js'
import type { Fetch } from './content-store.js'
import { extentFrom, pieceOf, type Extents } from './extents.js'
import type { Parts } from './parts.js'
import { MIN_BATCH_BYTES, Precuts } from './precuts.js'
import type { ReadRange } from './reader.js'
import { Sealer } from './sealer.js'
import { run, type Steps } from './steps.js'

export interface DraftRecord {
  readonly base: Content
  /** The base shows through up to here. Truncation cut off the rest. */
  readonly baseEnd: number
  readonly size: number
  readonly revision: number
}

interface Seal {
  /** The least size that the draft has had since the seal began. */
  leastSize: number
  abandoned: boolean
}

function checkSize(size: number): void {
  if (!Number.isInteger(size) || size < 0) throw new FileError('EINVAL')
  if (size > MAX_FILE_BYTES) throw new FileError('EFBIG')
}

/** A file being written: a base and the writes on top of it. Each change joins the caller's transaction. */
export class Draft {
  /** Rises whenever a seal begins. Each extent carries it, so that the seal can tell earlier writes from later ones. */
  private epoch = 0
  private precuts: Precuts | undefined
  private running: Seal | undefined
  private lastSeal: Promise<unknown> | undefined
  /** Answers for `size` and `revision` once the draft is discarded. */
  private last: DraftRecord | undefined

  constructor(
    readonly id: number,
    readonly extents: Extents,
    private readonly records: Table<DraftRecord>,
    private readonly parts: Parts,
    private readonly onDiscarded: () => void,
  ) {}

  get size(): number {
    return (this.stored() ?? this.last)?.size ?? 0
  }

  /** Rises with every write and truncation. */
  get revision(): number {
    return (this.stored() ?? this.last)?.revision ?? 0
  }

  write(offset: number, data: Buffer): void {
    const { database, segments, totals } = this.parts
    const record = this.record()
    checkSize(offset)
    checkSize(offset + data.length)
    if (data.length === 0) return
    database.transact(() => {
      this.records.put(sortable(this.id), {
        ...record,
        size: Math.max(record.size, offset + data.length),
        revision: record.revision + 1,
      })
      const piece = segments.append(data, 'content')
      totals.add('wastedBytes', this.extents.write(offset, piece, this.epoch))
      if (offset + data.length >= MIN_BATCH_BYTES) this.precuts ??= new Precuts(this.parts.cutter)
      this.precuts?.wrote(offset, piece)
    })
  }

  truncate(size: number): void {
    const { database, totals } = this.parts
    const record = this.record()
    checkSize(size)
    database.transact(() => {
      totals.add('wastedBytes', this.extents.clear(size, Infinity))
      this.records.put(sortable(this.id), {
        ...record,
        baseEnd: Math.min(record.baseEnd, size),
        size,
        revision: record.revision + 1,
      })
      const seal = this.running
      if (!seal) return
      const { leastSize } = seal
      seal.leastSize = Math.min(leastSize, size)
      database.onRollback(() => (seal.leastSize = leastSize))
    })
  }

  /** Written bytes are copied before any wait, so the result is the draft as it was at the call. */
  read(offset: number, length: number, fetch: Fetch): Buffer | Promise<Buffer> {
    const { base, baseEnd, size } = this.record()
    const end = Math.min(offset + length, size)
    const result = disposable(Buffer.allocUnsafe(Math.max(0, end - offset)))
    const fromBase: ReadRange[] = []
    for (let at = offset, to; at < end; at = to) {
      const extent = extentFrom(this.extents.map, at)
      const written = extent !== undefined && extent.start <= at
      to = Math.min(end, written ? extent.end : Math.min(extent?.start ?? end, at < baseEnd ? baseEnd : end))
      const target = result.subarray(at - offset, to - offset)
      if (written) this.parts.segments.read([pieceOf(extent, at, to)], target)
      else if (at < baseEnd) fromBase.push({ offset: at, end: to, target })
      else target.fill(0)
    }
    const waiting = run(this.parts.reader.fill(base, fromBase, fetch))
    return waiting ? waiting.then(() => result) : result
  }

  /**
   * Chunks the draft as it is at the call, in bounded steps, while writes go on; one seal at a time. Then one
   * transaction makes the result the draft's base and runs `done`. Only changed regions are read and hashed.
   * New chunks belong to `store`. Does nothing if the draft is discarded meanwhile.
   */
  async seal(store: StoreNumber, fetch: Fetch, done: (content: Content) => void): Promise<void> {
    while (this.running) await Promise.allSettled([this.lastSeal])
    const waiting = run(this.sealSteps(store, fetch, done))
    if (waiting) await (this.lastSeal = waiting)
  }

  discard(): void {
    const record = this.stored()
    if (!record) return
    this.last = record
    this.precuts?.clear()
    this.parts.database.transact(() => {
      this.parts.totals.add('wastedBytes', this.extents.clear(0, Infinity))
      this.records.delete(sortable(this.id))
      this.parts.database.afterCommit(this.onDiscarded)
    })
  }

  private *sealSteps(store: StoreNumber, fetch: Fetch, done: (content: Content) => void): Steps<void> {
    const { database, segments, retention } = this.parts
    const record = this.stored()
    if (!record) return
    const extents = this.extents.map.clone()
    const sealer = new Sealer(this.parts, { ...record, extents, precuts: this.precuts }, store, fetch)
    const seal: Seal = { leastSize: record.size, abandoned: false }
    // If the transaction that began the seal fails, the seal would publish writes that never happened.
    database.onRollback(() => (seal.abandoned = true))
    const wanted = (): boolean => !seal.abandoned && this.stored() !== undefined
    const epoch = ++this.epoch
    const pace = this.parts.newPacer()
    const unpin = segments.pin(extents.valuesArray().map(({ segment }) => segment))
    const release = retention.hold(() => sealer.roots())
    this.running = seal
    try {
      while (!sealer.finished && wanted()) {
        const pause = pace(yield* sealer.step())
        if (pause) yield pause
      }
      if (!wanted()) return
      database.transact(() => {
        const content = sealer.finish()
        this.extents.dropBefore(epoch)
        this.records.put(sortable(this.id), { ...this.record(), base: content, baseEnd: seal.leastSize })
        done(content)
      })
    } catch (error) {
      if (wanted()) throw error
    } finally {
      this.running = undefined
      this.precuts?.forgetBefore(record.size)
      release()
      unpin()
    }
  }

  /** Undefined once the draft is discarded. */
  private stored(): DraftRecord | undefined {
    return this.records.get(sortable(this.id))
  }

  private record(): DraftRecord {
    const record = this.stored()
    if (!record) throw new FileError('EBADF', `Draft ${this.id} was discarded`)
    return record
  }
}
