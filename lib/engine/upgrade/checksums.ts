// Format 1 stored each value as it is. Format 2 follows it with a checksum.
import type { Log } from '../../base/environment.js'
import { isShortage } from '../../base/errors.js'
import { decodeChanges, encodeChanges, type Change } from '../../db/changes.js'
import type { Directory, RawBackend } from '../../db/disk.js'
import { MARKER } from '../../db/format-marker.js'
import { POSITION_KEY } from '../../db/position.js'
import { writeAll } from '../../db/rebuild.js'
import { CHECKSUM_BYTES, END_KEY, FIRST_KEY, toRecord, valueIn } from '../../db/records.js'

const OLD_MARKER = 'format-1'
const MARGIN_BYTES = 1024 * 1024

export function isOldFormat(names: readonly string[]): boolean {
  return names.includes(OLD_MARKER)
}

/**
 * Opens the database of a directory in either format, and upgrades one of format 1 in three steps:
 *
 * 1. The new marker is made, so that release 0.1.0 refuses the home.
 * 2. A new database with checksums replaces the old one atomically.
 * 3. The old marker is removed.
 *
 * After a kill, the next start goes on with the step that was cut short. On a disk that is read-only or has no room
 * for step 2, the old database is used through an adapter until a later start.
 */
export function openUpgraded(directory: Directory, log?: Log): RawBackend {
  let backend = directory.openBackend()
  if (!isOldFormat(directory.list())) return backend
  const position = backend.get(POSITION_KEY)
  if (!position) return backend
  let hasChecksums = valueIn(POSITION_KEY, position) !== undefined
  try {
    if (!directory.readOnly) {
      markAsNew(directory)
      if (!hasChecksums) backend = withChecksums(directory, backend)
      hasChecksums = true
      directory.remove(OLD_MARKER)
      directory.fsyncSync()
    }
  } catch (error) {
    // Memory or descriptors can run out after the new database has replaced the old one. Going on would then write to
    // the old one, so the start fails instead.
    if (isShortage(error)) throw error
    log?.warn('The database cannot be given checksums yet. The next start will try again', error)
  }
  return hasChecksums ? backend : new Adapter(backend)
}

/** If the disk was too full for the new marker, wraps the directory so that the marker is made before any other file. */
export function markingFirst(directory: Directory): Directory {
  if (!isOldFormat(directory.list())) return directory
  let marked = false
  const create: Directory['create'] = (name) => {
    if (name === MARKER) return directory.create(name)
    if (!marked) markAsNew(directory)
    marked = true
    return directory.create(name)
  }
  return new Proxy(directory, {
    get: (target, property) => (property === 'create' ? create : (Reflect.get(target, property) as unknown)),
  })
}

function markAsNew(directory: Directory): void {
  if (!directory.list().includes(MARKER)) directory.create(MARKER).close()
  directory.fsyncSync()
}

function withChecksums(directory: Directory, old: RawBackend): RawBackend {
  if (directory.space().freeBytes < 1.5 * directory.sizeOf('database.mdb') + MARGIN_BYTES)
    throw new Error('the disk has too little room')
  const backend = directory.rebuildBackend((fresh) => writeAll(fresh, recordsOf(old)))
  old.close().catch(() => undefined)
  return backend
}

function* recordsOf(old: RawBackend): Generator<Change> {
  for (const [key, value] of new Adapter(old).range(FIRST_KEY, END_KEY)) yield { key, value }
}

/** Shows a database of format 1 as one of format 2. */
class Adapter implements RawBackend {
  constructor(private readonly old: RawBackend) {}

  get(key: string): Buffer | undefined {
    const value = this.old.get(key)
    return value && toRecord(key, value)
  }

  before(key: string): [string, Buffer] | undefined {
    const entry = this.old.before(key)
    return entry && [entry[0], toRecord(...entry)]
  }

  *range(from: string, to: string): Generator<[string, Buffer]> {
    const entries = this.old.range(from, to)
    for (const [key, value] of { [Symbol.iterator]: () => entries }) yield [key, toRecord(key, value)]
  }

  write(batch: Buffer): Promise<void> {
    return this.old.write(withoutChecksums(batch))
  }

  writeSync(batch: Buffer): void {
    this.old.writeSync(withoutChecksums(batch))
  }

  close(): Promise<void> {
    return this.old.close()
  }
}

function withoutChecksums(batch: Buffer): Buffer {
  const changes = [...decodeChanges(batch)]
  return encodeChanges(changes.map(({ key, value }) => ({ key, value: value?.subarray(0, -CHECKSUM_BYTES) })))
}
