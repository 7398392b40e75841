// The thread that hashes long writes and what peers send. It only reads.
import { closeSync, openSync, readSync } from 'node:fs'
import { join } from 'node:path'
import { parentPort, workerData } from 'node:worker_threads'
import { giveWay } from '../db/priority.js'
import { cutPieces, digestPieces, type Cut } from './cutter.js'
import { nameOf, type Piece } from './pieces.js'

export interface CutterRequest {
  readonly job: 'cut' | 'digest'
  readonly pieces: readonly Piece[]
}

/** Null if the bytes could not be read. */
export type CutterReply = readonly Cut[] | null

function work({ job, pieces }: CutterRequest): CutterReply {
  const descriptors = new Map<number, number>()
  try {
    return (job === 'cut' ? cutPieces : digestPieces)(pieces, ([segment, position, length], target) => {
      const descriptor =
        descriptors.get(segment) ?? openSync(join(workerData as string, nameOf(segment)), 'r')
      descriptors.set(segment, descriptor)
      if (readSync(descriptor, target, 0, length, position) < length) throw new Error('A short read')
    })
  } catch {
    return null
  } finally {
    for (const descriptor of descriptors.values()) closeSync(descriptor)
  }
}

giveWay()
parentPort?.on('message', (request: CutterRequest) => parentPort?.postMessage(work(request)))
