import { getSystemErrorName } from 'node:util'
import { open, type RootDatabase } from 'lmdb'
import { FileError, messageOf } from '../model/errors.js'
import { decodeChanges } from './changes.js'

export type Lmdb = RootDatabase<Buffer, Buffer>

/** Address space only. Starting large spares the two threads a remapping. */
const MAP_BYTES = 2 ** 36

export function openLmdb(path: string, { readOnly = false } = {}): Lmdb {
  return open<Buffer, Buffer>({
    path,
    readOnly,
    noSubdir: true,
    encoding: 'binary',
    keyEncoding: 'binary',
    mapSize: MAP_BYTES,
    // Otherwise a commit returns before it is on the disk.
    overlappingSync: false,
  })
}

export function toKey(key: string): Buffer {
  return Buffer.from(key, 'latin1')
}

/** One durable transaction. Throws a FileError. */
export function applyBatch(lmdb: Lmdb, batch: Buffer): void {
  try {
    lmdb.transactionSync(() => {
      for (const { key, value } of decodeChanges(batch)) {
        if (value) lmdb.putSync(toKey(key), value)
        else lmdb.removeSync(toKey(key))
      }
    })
  } catch (error) {
    const { code } = error as { code?: unknown }
    const name = typeof code === 'number' && code > 0 ? getSystemErrorName(-code) : 'EIO'
    throw new FileError(name as FileError['code'], `The database could not be written: ${messageOf(error)}`)
  }
}
