import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { dispose } from '../base/disposal.js'
import { FileError } from '../base/errors.js'
import type { RawBackend } from './disk.js'
import type { WriterData, WriterReply } from './lmdb-writer.js'
import { applyBatch, asDamage, checkHeader, openLmdb, type Lmdb } from './lmdb.js'
import { packingOf, type Packing } from './packing.js'
import { DatabaseDamage } from './records.js'
import type { Spare } from './spare.js'

const WRITER_PATIENCE_MS = 120_000

/**
 * Commits on a thread of its own rather than through lmdb's asynchronous writes: a synchronous transaction
 * may overtake those or be folded into them, and `writeSync` has to come strictly after.
 */
export class LmdbBackend implements RawBackend {
  private readonly lmdb: Lmdb
  private readonly busy = new Int32Array(new SharedArrayBuffer(4))
  private knownPacking: Packing | undefined
  private writer: Worker | undefined
  private writerIsReady = false
  private closed = false

  constructor(
    private readonly path: string,
    private readonly spare: Spare,
    options?: { readOnly: boolean },
  ) {
    checkHeader(path)
    this.lmdb = openLmdb(path, options)
  }

  get(key: string): Buffer | undefined {
    try {
      const packed = this.packing.packKey(key)
      const bytes = this.lmdb.getBinaryFast(packed)
      // lmdb hands out one large buffer with its `length` overridden.
      return bytes && this.packing.unpack(packed, bytes.subarray(0, bytes.length))
    } catch (error) {
      throw asDamage(error) ?? error
    }
  }

  before(key: string): [string, Buffer] | undefined {
    for (const entry of this.entries(key)) return entry
    return undefined
  }

  range(from: string, to: string): Generator<[string, Buffer]> {
    return this.entries(from, to)
  }

  async write(batch: Buffer): Promise<void> {
    const writer = (this.writer ??= this.startWriter())
    // A thread can fail to start, as when descriptors are short. `writeSync` would then wait for its batch in vain.
    if (!this.writerIsReady) return this.writeSync(batch)
    Atomics.store(this.busy, 0, 1)
    writer.ref()
    try {
      writer.postMessage(batch)
      dispose(batch)
      const [failure] = (await once(writer, 'message')) as [WriterReply]
      if (failure?.finding) throw new DatabaseDamage(failure.finding)
      if (failure) throw new FileError(failure.code, failure.message)
    } catch (error) {
      this.spare.spendOn(error)
      throw error
    } finally {
      Atomics.store(this.busy, 0, 0)
      if (!this.closed) writer.unref()
      if (!this.closed) this.lmdb.resetReadTxn()
    }
  }

  /** Blocks until the `write` under way has ended. */
  waitForWriter(): void {
    if (Atomics.wait(this.busy, 0, 1, WRITER_PATIENCE_MS) === 'timed-out') {
      throw new FileError('EIO', 'The disk does not answer')
    }
  }

  writeSync(batch: Buffer): void {
    this.waitForWriter()
    this.lmdb.resetReadTxn()
    this.spare.spendIfFull(() => applyBatch(this.lmdb, batch))
    this.lmdb.resetReadTxn()
  }

  async close(): Promise<void> {
    this.closed = true
    if (this.writer) {
      const { writer } = this
      // It may be starting, and fail at that. It exits either way.
      const exited = new Promise((resolve) => writer.once('exit', resolve))
      writer.ref()
      writer.postMessage(null)
      await exited
    }
    await this.lmdb.close()
  }

  /** Finding it out reads the database, which may be damaged, so that waits for the first read. */
  private get packing(): Packing {
    return (this.knownPacking ??= packingOf(this.lmdb))
  }

  /** With no `to`, it goes backwards, and leaves out `from` itself. */
  private *entries(from: string, to?: string): Generator<[string, Buffer]> {
    try {
      const { packing } = this
      const direction =
        to === undefined ? { reverse: true, exclusiveStart: true } : { end: packing.packKey(to) }
      for (const { key, value } of this.lmdb.getRange({ start: packing.packKey(from), ...direction })) {
        if (packing.isOwn(key, value)) return
        yield [packing.unpackKey(key), packing.unpack(key, value)]
      }
    } catch (error) {
      throw asDamage(error) ?? error
    }
  }

  private startWriter(): Worker {
    const workerData: WriterData = { path: this.path, busy: this.busy }
    const writer = new Worker(new URL('./lmdb-writer.js', import.meta.url), {
      workerData,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    })
    writer.once('message', () => (this.writerIsReady = true))
    // The write under way gets the error; the next starts a new thread.
    writer.on('error', () => {
      this.writer = undefined
      this.writerIsReady = false
    })
    writer.unref()
    return writer
  }
}
