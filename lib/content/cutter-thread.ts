import { Worker } from 'node:worker_threads'
import type { CutterReply, CutterRequest } from './cutter-main.js'
import type { Cut, Cutter } from './cutter.js'
import type { Piece } from './pieces.js'

/** The thread's memory is given back after this long without work. */
const IDLE_MS = 10_000
/** After a thread has failed, callers do its work themselves for this long. */
const REST_MS = 60_000

/** Cuts on a thread of its own, which reads the segment files in `directory`. */
export class CutterThread implements Cutter {
  private worker: Worker | undefined
  /** The thread answers in order. */
  private readonly waiting: ((reply: CutterReply) => void)[] = []
  private idle: NodeJS.Timeout | undefined
  private failedAt = -Infinity
  private closed = false

  constructor(private readonly directory: string) {}

  cut(pieces: readonly Piece[]): Promise<readonly Cut[]> {
    return this.ask({ job: 'cut', pieces })
  }

  digest(pieces: readonly Piece[]): Promise<readonly Cut[]> {
    return this.ask({ job: 'digest', pieces })
  }

  close(): void {
    this.closed = true
    this.stop()
  }

  private async ask(request: CutterRequest): Promise<readonly Cut[]> {
    if (this.closed) throw new Error('The storage is closed')
    if (performance.now() - this.failedAt < REST_MS) throw new Error('The hashing thread has failed')
    clearTimeout(this.idle)
    const worker = (this.worker ??= this.start())
    worker.ref()
    worker.postMessage(request)
    const cuts = await new Promise<CutterReply>((resolve) => this.waiting.push(resolve))
    if (!cuts) throw new Error('The bytes could not be hashed')
    return cuts
  }

  /** Work under way is rejected. */
  private stop(): void {
    clearTimeout(this.idle)
    void this.worker?.terminate()
    this.worker = undefined
    for (const resolve of this.waiting.splice(0)) resolve(null)
  }

  private start(): Worker {
    const worker = new Worker(new URL('./cutter-main.js', import.meta.url), {
      workerData: this.directory,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    })
    worker.on('message', (reply: CutterReply) => {
      if (worker !== this.worker) return
      this.waiting.shift()?.(reply)
      if (this.waiting.length > 0) return
      worker.unref()
      this.idle = setTimeout(() => this.stop(), IDLE_MS).unref()
    })
    const failed = (): void => {
      if (worker !== this.worker) return
      this.failedAt = performance.now()
      this.stop()
    }
    worker.on('error', failed).on('exit', failed)
    return worker
  }
}
