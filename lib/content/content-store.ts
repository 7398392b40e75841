import { disposable } from '../base/disposal.js'
import type { Environment } from '../base/environment.js'
import { FileError, ProtocolError } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import { pacer, type Pace } from '../base/pace.js'
import { scan, sortable, type Database, type Table } from '../db/database.js'
import type { Content } from '../model/content.js'
import { sha256, type Hash, type StoreNumber } from '../model/ids.js'
import { ChunkStore, LONG_BYTES } from './chunk-store.js'
import { checkNode, decodeIndex, wantedFor } from './chunk-tree.js'
import { ZEROS_HASH } from './chunker.js'
import { Compaction } from './compaction.js'
import { plainCutter, type Cutter } from './cutter.js'
import { Draft, type DraftRecord } from './draft.js'
import { Extents } from './extents.js'
import { Totals, type Parts } from './parts.js'
import type { Piece } from './pieces.js'
import { Reader, Retention } from './reader.js'
import type { Segments } from './segments.js'
import { run } from './steps.js'
import { Sweep } from './sweep.js'

/** Less than this is quicker to write and hash than to hand to other threads. */
const BULK_BYTES = 192 * 1024

/** A chunk that is needed and not here. `size` is an upper bound for an index chunk. */
export interface Wanted {
  readonly hash: Hash
  readonly size: number
}

export type Arrival = readonly [hash: Hash, data: Buffer]

/** Resolves once the chunks have been `put`; rejects if they cannot be had. */
export type Fetch = (wanted: readonly Wanted[]) => Promise<void>

export interface Usage {
  /** The size of all chunks here. */
  readonly contentBytes: number
  /** The size of the files that hold them and the drafts. */
  readonly diskBytes: number
  /** Roughly what overwritten drafts and duplicates have wasted since the last collection. Knows no roots. */
  readonly reclaimableBytes: number
}

/** The bytes of all files on this device: finished content as trees of chunks, and the drafts being written. */
export class ContentStore {
  readonly chunks: ChunkStore
  private readonly parts: Parts
  private readonly drafts: Table<DraftRecord>
  private readonly extents: Table<Piece>
  private readonly openDrafts = new Map<number, Draft>()
  /** A rollback does not lower this, or a Draft left over from that transaction would share a later draft's id. */
  private lastDraftId = 0
  private lastCollection: Promise<unknown> = Promise.resolve()
  private closed = false

  /** `audit` gives the steps of a check that no record is missing, or undefined if some are known to be lost. */
  constructor(
    database: Database,
    segments: Segments,
    private readonly audit: () => Iterable<void> | undefined,
    env: Environment,
    cutter: Cutter = plainCutter((piece, target) => segments.read([piece], target)),
  ) {
    const totals = new Totals(database)
    const retention = new Retention()
    const chunks = new ChunkStore(database, segments, totals, env.log)
    const reader = new Reader(chunks, retention)
    const newPacer = (): Pace => pacer(env.clock, { throwIfAborted: () => segments.checkOpen() }, database)
    this.chunks = chunks
    this.parts = { env, database, segments, chunks, cutter, reader, retention, totals, newPacer }
    this.drafts = database.table('content.drafts')
    this.extents = database.table('content.extents')
  }

  /**
   * Short only at the end of the file. Synchronous when every chunk is here, and then the result may lie in
   * `scratch`. Never gives wrong bytes.
   */
  read(
    content: Content,
    offset: number,
    length: number,
    fetch: Fetch,
    scratch?: Buffer,
  ): Buffer | Promise<Buffer> {
    const { reader } = this.parts
    const end = Math.min(offset + length, content.size)
    if (end <= offset) return Buffer.alloc(0)
    if (scratch && scratch.length >= end - offset) {
      const target = scratch.subarray(0, end - offset)
      if (reader.fillNow(content, { offset, end, target })) return target
    }
    const target = disposable(Buffer.allocUnsafe(end - offset))
    const waiting = run(reader.fill(content, [{ offset, end, target }], fetch))
    return waiting ? waiting.then(() => target) : target
  }

  /** Fetches what is missing of a range, and reads none of its data. */
  async prefetch(content: Content, offset: number, length: number, fetch: Fetch): Promise<void> {
    const end = Math.min(offset + length, content.size)
    if (offset < end) await run(this.parts.reader.fill(content, [{ offset, end }], fetch))
  }

  /**
   * Every chunk of the content in file order, each index chunk before those it names. The walk reads an index
   * chunk only when resumed after yielding it, so the caller may fetch it first; if it is still absent, what
   * lies beneath it is skipped. Throws ProtocolError on an index that is malformed or whose sizes do not add up.
   */
  *walk(content: Content): Generator<Wanted & { readonly index: boolean }> {
    if (content.size === 0) return
    checkNode(content)
    yield { ...wantedFor(content), index: content.depth > 0 }
    const bytes = content.depth > 0 ? this.chunks.read(content.hash) : undefined
    if (bytes) for (const child of decodeIndex(content, bytes)) yield* this.walk(child)
  }

  /**
   * Verifies and keeps chunks from a peer, whose buffers must last until the result resolves. Fails with
   * ProtocolError if one does not match its hash. Large batches are written and hashed off the serving thread.
   */
  receive(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> | undefined {
    const isBulk = ([hash, { length }]: Arrival): boolean =>
      length >= LONG_BYTES && hash !== ZEROS_HASH && !this.chunks.recordOf(hash)
    const bulk = new Set(arrivals.filter(isBulk))
    if (totalLength(Array.from(bulk, ([, data]) => data)) < BULK_BYTES) bulk.clear()
    this.receiveNow(
      arrivals.filter((arrival) => !bulk.has(arrival)),
      store,
    )
    return bulk.size > 0 ? this.receiveBulk([...bulk], store) : undefined
  }

  createDraft(base: Content): Draft {
    const { database, totals } = this.parts
    this.protect(base)
    return database.transact(() => {
      const id = totals.add('drafts', Math.max(0, this.lastDraftId - totals.get('drafts')) + 1)
      this.lastDraftId = id
      this.drafts.put(sortable(id), { base, baseEnd: base.size, size: base.size, revision: 0 })
      database.onRollback(() => this.openDrafts.delete(id))
      return this.newDraft(id)
    })
  }

  /** Drafts last until discarded, even across runs. Opening one twice gives the same object. */
  openDraft(id: number): Draft {
    if (!this.drafts.get(sortable(id))) throw new FileError('EIO', `There is no draft ${id}`)
    const opened = this.openDrafts.get(id)
    if (opened) return opened
    const draft = this.newDraft(id)
    draft.extents.load()
    return draft
  }

  /**
   * Drops every chunk that neither `roots` nor a draft reaches, and gives the disk space back, in bounded steps
   * beside normal use. Whatever is put, granted, sealed, asked for with `storesOf` or passed to `protect`
   * during the run is kept. Runs are serialised. An undefined root is just a chance to pause.
   */
  collectGarbage(roots: () => Iterable<Content | undefined>): Promise<void> {
    const collection = this.lastCollection.then(() => this.collect(roots))
    this.lastCollection = collection.catch(() => undefined)
    return collection
  }

  /** Call when making a new reference to existing content, which a running collection may have passed. */
  protect(content: Content): void {
    this.parts.retention.needed.emit(content)
  }

  /** Looks for segment files that have gone missing. Their chunks are reported as damaged, or saved if still open. */
  async findLost(): Promise<void> {
    const { segments, chunks, database } = this.parts
    const lost = new Set(segments.lost())
    if (lost.size === 0) return
    const pace = this.parts.newPacer()
    for (const segment of lost) segments.condemn(segment)
    for (const [hash, { pieces }] of chunks.records()) {
      // Reading a chunk reports it as damaged, unless its segment's file is still open.
      const data = pieces.some(([segment]) => lost.has(segment)) ? chunks.read(hash) : undefined
      if (data) database.transact(() => chunks.move(hash, [segments.append(data, 'upkeep')]))
      await pace(data?.length ?? 0)
    }
    for (const segment of lost) segments.stopExpecting(segment)
  }

  usage(): Usage {
    const { totals, segments } = this.parts
    const diskBytes = segments.totalBytes()
    const reclaimableBytes = Math.min(diskBytes, totals.get('wastedBytes'))
    return { contentBytes: totals.get('contentBytes'), diskBytes, reclaimableBytes }
  }

  /** A collection under way ends quietly at its next step; a seal rejects. */
  close(): void {
    this.closed = true
    this.parts.segments.close()
    this.parts.cutter.close()
  }

  private newDraft(id: number): Draft {
    const extents = new Extents(this.parts.database, this.extents, id)
    const draft = new Draft(id, extents, this.drafts, this.parts, () => this.openDrafts.delete(id))
    this.openDrafts.set(id, draft)
    return draft
  }

  private receiveNow(arrivals: readonly Arrival[], store: StoreNumber): void {
    if (arrivals.length === 0) return
    if (arrivals.some(([hash, data]) => sha256(data) !== hash))
      throw new ProtocolError('a chunk does not match its hash')
    this.chunks.putAll(new Map(arrivals), store)
  }

  /** Writes the chunks and hashes them from the file. `receiveNow` retries any that fail, so only a bad one blames the peer. */
  private async receiveBulk(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> {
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
    this.receiveNow(left, store)
  }

  private async collect(roots: () => Iterable<Content | undefined>): Promise<void> {
    const { database, segments, totals } = this.parts
    try {
      segments.checkOpen()
      // If the database had lost a record, the content that it named would look like garbage.
      const steps = this.audit()?.[Symbol.iterator]()
      if (!steps) return
      const pace = this.parts.newPacer()
      while (!steps.next().done) await pace(Infinity)
      const wastedBytes = totals.get('wastedBytes')
      const bases = Array.from(scan(this.drafts), ([, { base }]) => base)
      await new Sweep(this.parts).run(bases, roots)
      const drafts = (): Draft[] =>
        Array.from(scan(this.drafts), ([key]) => this.openDraft(parseInt(key, 16)))
      await new Compaction(this.parts, drafts).run()
      database.transact(() => totals.add('wastedBytes', -wastedBytes))
    } catch (error) {
      if (!this.closed) throw error
    }
  }
}
