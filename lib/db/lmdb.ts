import fs from 'node:fs'
import { getSystemErrorName } from 'node:util'
import { open, type RootDatabase } from 'lmdb'
import { FileError, messageOf } from '../base/errors.js'
import { decodeChanges, type Change } from './changes.js'
import { packingOf } from './packing.js'
import { DatabaseDamage } from './records.js'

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

/** LMDB's codes for a page that is not found, is corrupted, or has the wrong type or version, and for what follows. */
const DAMAGE_CODES = [-30797, -30796, -30794, -30793, -30784, -30782, -30779]
const MAGIC = Buffer.from('dec0efbe', 'hex')

export function asDamage(error: unknown): DatabaseDamage | undefined {
  const { code } = error as { code?: unknown }
  return DAMAGE_CODES.includes(code as number) ? new DatabaseDamage(messageOf(error)) : undefined
}

/** The lmdb package crashes on a file that it cannot open, so the start of the first page is looked at first. */
export function checkHeader(path: string): void {
  if (!fs.statSync(path, { throwIfNoEntry: false })?.size) return
  const start = Buffer.alloc(64)
  const descriptor = fs.openSync(path, 'r')
  try {
    fs.readSync(descriptor, start)
  } finally {
    fs.closeSync(descriptor)
  }
  if (!start.includes(MAGIC) && !start.includes(Buffer.from(MAGIC).reverse()))
    throw new DatabaseDamage('its first page is destroyed')
}

/**
 * LMDB splits a full page in the middle, so keys that come in order leave every page half empty. They are therefore
 * written in two sweeps: this share of them, evenly spread, and then the others into the room that is left. The
 * first goes backwards, or the next table's records would stay on the page being split and shift its middle.
 */
const FIRST_SWEEP = 0.53

/** The last change to each key, in the order that fills pages best. */
function inSweeps(batch: Buffer): Change[] {
  const latest = new Map<string, Change>()
  for (const change of decodeChanges(batch)) latest.set(change.key, change)
  const [first, second]: [Change[], Change[]] = [[], []]
  for (const [index, key] of [...latest.keys()].sort().entries())
    (first.length <= index * FIRST_SWEEP ? first : second).push(latest.get(key) as Change)
  return first.reverse().concat(second)
}

/** One durable transaction. Throws a FileError. */
export function applyBatch(lmdb: Lmdb, batch: Buffer): void {
  try {
    lmdb.transactionSync(() => {
      const packing = packingOf(lmdb)
      for (const { key, value } of inSweeps(batch)) {
        const packed = packing.packKey(key)
        if (value) lmdb.putSync(packed, packing.pack(packed, value))
        else lmdb.removeSync(packed)
      }
    })
  } catch (error) {
    const { code } = error as { code?: unknown }
    const name = typeof code === 'number' && code > 0 ? getSystemErrorName(-code) : 'EIO'
    throw (
      asDamage(error) ??
      new FileError(name as FileError['code'], `The database could not be written: ${messageOf(error)}`)
    )
  }
}
