import { codeOf, FileError, isShortage, messageOf } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import { scan, sortable, type Database, type Table } from '../db/database.js'
import type { Directory } from '../db/disk.js'
import type { FilePool } from '../db/file-pool.js'
import type { Purpose, Space } from '../db/space.js'
import { HOLE, lengthOf, nameOf, type Piece } from './pieces.js'

interface Newest {
  /** No number up to this is used again, even if its file goes missing. */
  readonly newest: number
  /** Segments below this have been fsynced for good. The stored name dates from when "flush" meant fsync. */
  readonly oldestUnflushed: number
}

/** Like a shortage, these errors say nothing about the bytes on the disk. */
const TRANSIENT_ERRORS = ['EACCES', 'EINTR', 'EAGAIN']

/** The bytes are missing from the disk, or it cannot read them. */
export class UnreadableError extends FileError {
  constructor(segment: number, reason: string) {
    super('EIO', `${nameOf(segment)} cannot be read: ${reason}`)
  }
}

/** The append-only files that hold all content. They are plain bytes; the database says what lies where. */
export class Segments {
  private readonly recent: Table<Newest>
  /** The segments whose files ought to exist. */
  private readonly expected: Table<true>
  /** Undefined until someone asks, so that opening does not stat every file. */
  private readonly sizes = new Map<number, number | undefined>()
  private newest: number
  /** Each run starts a segment of its own, so nothing is appended after a torn or shortened tail. */
  private active: number | undefined
  private readonly condemned = new Set<number>()
  private readonly pins = new Set<ReadonlySet<number>>()
  private readonly removeWhenUnpinned = new Set<number>()
  private closed = false

  constructor(
    private readonly directory: Directory,
    private readonly pool: FilePool,
    readonly space: Space,
    private readonly database: Database,
  ) {
    this.recent = database.table('content.segments')
    this.expected = database.table('content.roster')
    this.newest = this.recent.get('')?.newest ?? 0
    for (const name of directory.list()) {
      const segment = Number(/^segment-(\d+)$/.exec(name)?.[1] ?? 0)
      if (segment > 0) this.sizes.set(segment, undefined)
      this.newest = Math.max(this.newest, segment)
    }
  }

  /** Call after a crash. The last run's content may lack an fsync, which it needs before a flush refers to it. */
  distrustRecent(): void {
    const oldest = this.recent.get('')?.oldestUnflushed ?? 0
    for (const segment of this.sizes.keys()) if (segment >= oldest) this.pool.distrust(nameOf(segment))
  }

  /** Only inside the transaction that records the piece. */
  append(data: Buffer, purpose: Purpose): Piece {
    const segment = this.segmentFor(data.length, purpose)
    const position = this.sizeOf(segment)
    this.pool.append(data)
    this.sizes.set(segment, position + data.length)
    return [segment, position, data.length]
  }

  /** Outside any transaction. The pieces may be recorded once they are `written`, if their segment still `lasts`. */
  appendInBackground(parts: readonly Buffer[]): { pieces: Piece[]; written: Promise<void> } {
    const bytes = totalLength(parts)
    const segment = this.database.transact(() => this.segmentFor(bytes, 'content'))
    let end = this.sizeOf(segment)
    const pieces = parts.map(({ length }): Piece => [segment, (end += length) - length, length])
    const written = this.pool.appendInBackground(parts)
    this.sizes.set(segment, end)
    return { pieces, written }
  }

  read(pieces: readonly Piece[], target: Buffer = Buffer.allocUnsafe(lengthOf(pieces))): Buffer {
    this.checkOpen()
    let offset = 0
    for (const [segment, position, length] of pieces) {
      const part = target.subarray(offset, (offset += length))
      if (segment === HOLE) part.fill(0)
      else if (this.readPart(segment, part, position) < length)
        throw new UnreadableError(segment, 'too short')
    }
    return target
  }

  list(): number[] {
    return [...this.sizes.keys()].filter((segment) => !this.removeWhenUnpinned.has(segment))
  }

  sizeOf(segment: number): number {
    let size = this.sizes.get(segment)
    if (size === undefined) this.sizes.set(segment, (size = this.directory.sizeOf(nameOf(segment))))
    return size
  }

  totalBytes(): number {
    let total = 0
    for (const segment of this.sizes.keys()) total += this.sizeOf(segment)
    return total
  }

  /** Whether a new record may point into the segment. */
  lasts(segment: number): boolean {
    return segment === HOLE || (this.sizes.has(segment) && !this.condemned.has(segment))
  }

  /** From now on the segment gains neither bytes nor references. */
  condemn(segment: number): void {
    this.condemned.add(segment)
    if (segment === this.active) this.active = undefined
  }

  /** Undoes `condemn`, for a segment that turned out not to be removable. */
  reprieve(segment: number): void {
    if (!this.removeWhenUnpinned.has(segment)) this.condemned.delete(segment)
  }

  /** Only once no durable state names the segment. */
  remove(segment: number): void {
    if ([...this.pins].some((pinned) => pinned.has(segment))) {
      this.removeWhenUnpinned.add(segment)
      return
    }
    this.pool.remove(nameOf(segment))
    this.sizes.delete(segment)
    this.condemned.delete(segment)
    this.removeWhenUnpinned.delete(segment)
    this.stopExpecting(segment)
  }

  /** The segments that ought to have a file, and have none. */
  lost(): number[] {
    const names = new Set(this.directory.list())
    return Array.from(scan(this.expected), ([key]) => parseInt(key, 16)).filter(
      (it) => !names.has(nameOf(it)),
    )
  }

  stopExpecting(segment: number): void {
    try {
      this.database.transact(() => this.expected.delete(sortable(segment)))
    } catch {
      // The segment will then be reported as lost, and `findLost` will see that no chunk lay in it.
    }
  }

  /** Keeps the segments readable until the result is called. */
  pin(segments: readonly number[]): () => void {
    const pinned = new Set(segments)
    this.pins.add(pinned)
    return () => {
      this.pins.delete(pinned)
      for (const segment of pinned)
        if (this.removeWhenUnpinned.has(segment) && !this.closed) this.remove(segment)
    }
  }

  fsync(): Promise<void> {
    return this.pool.fsync()
  }

  checkOpen(): void {
    if (this.closed) throw new Error('The storage is closed')
  }

  close(): void {
    this.closed = true
  }

  private segmentFor(bytes: number, purpose: Purpose): number {
    this.checkOpen()
    this.space.claim(bytes, purpose)
    if (this.active === undefined || this.sizeOf(this.active) >= this.space.segmentBytes) {
      this.pool.create(nameOf(this.newest + 1))
      this.active = ++this.newest
      this.sizes.set(this.active, 0)
    }
    if (this.recent.get('')?.newest !== this.active) this.noteNewest(this.active)
    return this.active
  }

  private noteNewest(newest: number): void {
    let oldestUnflushed = this.recent.get('')?.oldestUnflushed ?? 1
    while (oldestUnflushed < newest && !this.pool.isDirty(nameOf(oldestUnflushed))) oldestUnflushed++
    this.recent.put('', { newest, oldestUnflushed })
    this.expected.put(sortable(newest), true)
  }

  private readPart(segment: number, target: Buffer, position: number): number {
    try {
      return this.pool.read(nameOf(segment), target, position)
    } catch (error) {
      if (isShortage(error) || TRANSIENT_ERRORS.includes(codeOf(error) ?? '')) throw error
      throw new UnreadableError(segment, messageOf(error))
    }
  }
}
