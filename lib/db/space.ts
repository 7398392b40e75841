import type { Clock } from '../base/environment.js'
import { FileError } from '../base/errors.js'
import type { Directory, DiskSpace } from './disk.js'

/** New content stops at the reserve. Upkeep (sealing, compacting) may use most of it; the rest is for metadata. */
export type Purpose = 'content' | 'upkeep'

const MIB = 1024 * 1024
const MAX_RESERVE_BYTES = 256 * MIB
const MAX_SEGMENT_BYTES = 32 * MIB
const RECHECK_BYTES = MIB
const RECHECK_MS = 100

/** Keeps content from taking the last of the disk, without asking the disk at every write. */
export class Space {
  private readonly reserveBytes: number
  /** Small enough that the reserve has room to compact one. */
  readonly segmentBytes: number
  private allowanceBytes = 0
  private checkedAt = 0

  constructor(
    private readonly directory: Directory,
    private readonly clock: Clock,
  ) {
    this.reserveBytes = Math.min(MAX_RESERVE_BYTES, Math.floor(directory.space().totalBytes / 8))
    this.segmentBytes = Math.min(MAX_SEGMENT_BYTES, Math.floor(this.reserveBytes / 4))
  }

  /** As a writer of content finds it. */
  report(): DiskSpace {
    const { totalBytes, freeBytes } = this.directory.space()
    return { totalBytes, freeBytes: Math.max(0, freeBytes - this.reserveBytes) }
  }

  available(purpose: Purpose): number {
    return this.directory.space().freeBytes - this.reserveBytes / (purpose === 'content' ? 1 : 4)
  }

  /** Throws ENOSPC unless there is room. */
  claim(bytes: number, purpose: Purpose): void {
    const now = this.clock.elapsed()
    if (bytes > this.allowanceBytes || now - this.checkedAt > RECHECK_MS) {
      const available = this.available('content')
      this.allowanceBytes = Math.min(available, bytes + RECHECK_BYTES)
      this.checkedAt = now
      if (bytes > available && (purpose === 'content' || bytes > this.available(purpose))) {
        throw new FileError('ENOSPC', `The disk that holds ${this.directory.label} is full`)
      }
    }
    this.allowanceBytes -= bytes
  }
}
