import { disposable } from '../base/disposal.js'
import type { Environment } from '../base/environment.js'
import { pacer, type Pace } from '../base/pace.js'
import type { Database } from '../db/database.js'
import type { Content } from '../model/content.js'
import type { StoreNumber } from '../model/ids.js'
import { Arrivals } from './arrivals.js'
import { ChunkStore } from './chunk-store.js'
import { Compaction } from './compaction.js'
import type { Arrival, Chunks, ContentStore, Draft, Fetch, Usage, Wanted } from './content-store.js'
import { plainCutter, type Cutter } from './cutter.js'
import { Drafts } from './drafts.js'
import type { Parts } from './parts.js'
import { Reader } from './reader.js'
import { Retention } from './retention.js'
import { salvage } from './salvage.js'
import type { Segments } from './segments.js'
import { run } from './steps.js'
import { Sweep } from './sweep.js'
import { Totals } from './totals.js'

export class LocalContentStore implements ContentStore {
  readonly chunks: Chunks
  private readonly parts: Parts
  private readonly drafts: Drafts
  private readonly arrivals: Arrivals
  private lastCollection: Promise<unknown> = Promise.resolve()
  private closed = false

  /** `audit` checks that no record is missing. It gives undefined if some are known to be. */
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
    this.drafts = new Drafts(this.parts)
    this.arrivals = new Arrivals(this.parts)
  }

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

  async prefetch(content: Content, offset: number, length: number, fetch: Fetch): Promise<void> {
    const end = Math.min(offset + length, content.size)
    if (offset < end) await run(this.parts.reader.fill(content, [{ offset, end }], fetch))
  }

  *walk(content: Content): Generator<Wanted & { readonly index: boolean }> {
    if (content.size !== 0) yield* this.parts.reader.walk(content)
  }

  receive(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> | undefined {
    return this.arrivals.take(arrivals, store)
  }

  createDraft(base: Content): Draft {
    return this.drafts.create(base)
  }

  openDraft(id: number): Draft {
    return this.drafts.open(id)
  }

  collectGarbage(roots: () => Iterable<Content | undefined>): Promise<void> {
    const collection = this.lastCollection.then(() => this.collect(roots))
    this.lastCollection = collection.catch(() => undefined)
    return collection
  }

  protect(content: Content): void {
    this.parts.retention.protect(content)
  }

  findLost(): Promise<void> {
    return salvage(this.parts)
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

  private async collect(roots: () => Iterable<Content | undefined>): Promise<void> {
    const { database, segments, totals } = this.parts
    try {
      segments.checkOpen()
      // What a missing record names would look like garbage.
      const steps = this.audit()?.[Symbol.iterator]()
      if (!steps) return
      const pace = this.parts.newPacer()
      while (!steps.next().done) await pace(Infinity)
      const wastedBytes = totals.get('wastedBytes')
      await new Sweep(this.parts).run(this.drafts.bases(), roots)
      await new Compaction(this.parts, this.drafts).run()
      database.transact(() => totals.add('wastedBytes', -wastedBytes))
    } catch (error) {
      if (!this.closed) throw error
    }
  }
}
