// The thread that commits flushes, so that the serving thread never waits for the disk.
import { parentPort, workerData } from 'node:worker_threads'
import { disposable, dispose } from '../base/disposal.js'
import type { FileError } from '../base/errors.js'
import { applyBatch, openLmdb, type Lmdb } from './lmdb.js'
import { giveWay } from './priority.js'

export interface WriterData {
  readonly path: string
  /** Its one element is 1 from the moment a batch is sent until it has been committed or has failed. */
  readonly busy: Int32Array
}

export type WriterReply = (Pick<FileError, 'code' | 'message'> & { finding?: string }) | null

const { path, busy } = workerData as WriterData
let lmdb: Lmdb | undefined

function write(batch: Uint8Array): WriterReply {
  const bytes = disposable(Buffer.from(batch.buffer, batch.byteOffset, batch.length))
  try {
    applyBatch((lmdb ??= openLmdb(path)), bytes)
    return null
  } catch (error) {
    const { code, message, finding } = error as NonNullable<WriterReply>
    return { code, message, finding }
  } finally {
    Atomics.store(busy, 0, 0)
    Atomics.notify(busy, 0)
    dispose(bytes)
  }
}

giveWay()
// Null in place of a batch says to stop.
parentPort?.on('message', (batch: Uint8Array | null) => {
  if (batch) parentPort?.postMessage(write(batch))
  else void Promise.resolve(lmdb?.close()).finally(() => parentPort?.close())
})
// The first reply says that the thread has started.
parentPort?.postMessage(null)
