// The thread that cuts and hashes long writes. It only reads.
import { closeSync, openSync, readSync } from 'node:fs'
import { join } from 'node:path'
import { parentPort, workerData } from 'node:worker_threads'
import { cutPieces, type Cut } from './cutter.js'
import { nameOf, type Piece } from './pieces.js'

/** Null if the bytes could not be read. */
export type CutterReply = readonly Cut[] | null

function cut(pieces: readonly Piece[]): CutterReply {
  const descriptors = new Map<number, number>()
  try {
    return cutPieces(pieces, ([segment, position, length], target) => {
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

parentPort?.on('message', (pieces: readonly Piece[]) => parentPort?.postMessage(cut(pieces)))
