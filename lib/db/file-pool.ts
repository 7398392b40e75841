import { must } from '../base/assert.js'
import { codeOf, FileError, isShortage, messageOf } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import { Signal } from '../base/signal.js'
import type { Directory, DiskFile } from './disk.js'

type Syncable = DiskFile | Directory

const MAX_OPEN_FILES = 64
/** An fsync starts by itself after this much, so that the one at the end of a long write is short. */
const EARLY_FSYNC_BYTES = 8 * 1024 * 1024

class FsyncError extends FileError {}

/** Whether the disk is full or has failed to fsync, or descriptors or memory are short. */
export function isRefusedWrite(error: unknown): boolean {
  return (
    error instanceof FsyncError || isShortage(error) || ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '')
  )
}

/**
 * The open content files, and which of them the disk may not hold yet. After a failed fsync the kernel may have
 * dropped the pages and would report success next time, so one failure fails every later fsync. An fsync that is
 * refused for a shortage of descriptors or memory is the exception: its files stay dirty for the next one.
 */
export class FilePool {
  failure: FileError | undefined
  readonly failed = new Signal<[FileError]>()

  /** Least recently used first. It is no LRUCache, since a file that still needs an fsync must stay open. */
  private readonly files = new Map<string, DiskFile>()
  private writing: DiskFile | undefined
  /** Changed since the latest round of fsyncing began. */
  private readonly dirty = new Set<Syncable>()
  /** What the round under way is fsyncing. */
  private readonly inRound = new Set<Syncable>()
  private readonly underWay = new Set<{ readonly file: DiskFile }>()
  private unsyncedBytes = 0
  private fsyncing: Promise<void> | undefined

  constructor(private readonly directory: Directory) {}

  /** Makes the file that `append` writes to. */
  create(name: string): void {
    this.writing = this.directory.create(name)
    this.admit(name, this.writing)
    this.directoryChanged()
  }

  append(data: Buffer): void {
    const file = must(this.writing, 'a file is open for writing')
    file.append(data)
    this.wrote(file, data.length)
  }

  appendInBackground(parts: readonly Buffer[]): Promise<void> {
    const write = { file: must(this.writing, 'a file is open for writing') }
    const written = write.file.appendInBackground(parts)
    this.underWay.add(write)
    return written.finally(() => {
      // Its file may have been removed meanwhile.
      if (this.underWay.delete(write)) this.wrote(write.file, totalLength(parts))
    })
  }

  read(name: string, target: Buffer, position: number): number {
    return this.file(name).read(target, position)
  }

  remove(name: string): void {
    const file = this.files.get(name)
    if (file) {
      this.files.delete(name)
      this.dirty.delete(file)
      this.inRound.delete(file)
      for (const write of this.underWay) if (write.file === file) this.underWay.delete(write)
      if (file === this.writing) this.writing = undefined
      file.close()
    }
    this.directory.remove(name)
    this.directoryChanged()
  }

  /** For a file that an earlier process may have left unsynced. */
  distrust(name: string): void {
    this.dirty.add(this.file(name))
    this.directoryChanged()
  }

  isDirty(name: string): boolean {
    const file = this.files.get(name)
    return file !== undefined && this.isUnsynced(file)
  }

  directoryChanged(): void {
    this.dirty.add(this.directory)
  }

  /** Covers every change before the call. Rounds never overlap, since the kernel reports an error to only one fsync. */
  async fsync(): Promise<void> {
    const needsNewRound = this.dirty.size > 0
    if (this.fsyncing) await this.fsyncing
    if (this.failure) throw this.failure
    if (needsNewRound) await (this.fsyncing ??= this.fsyncRound().finally(() => (this.fsyncing = undefined)))
  }

  /** `also` is a file from outside the pool. */
  fsyncSync(also?: DiskFile): void {
    if (this.failure) throw this.failure
    try {
      for (const target of [...this.inRound, ...this.dirty, ...(also ? [also] : [])]) target.fsyncSync()
    } catch (error) {
      throw isShortage(error) ? error : this.fail(error)
    }
    this.dirty.clear()
  }

  /** Waits for every fsync even if one fails, so that a shortage cannot hide another file's real failure. */
  async fsyncTogether(targets: readonly Syncable[]): Promise<void> {
    const results = await Promise.allSettled(targets.map((target) => target.fsync()))
    const errors = results.flatMap((result) => (result.status === 'rejected' ? [result.reason as Error] : []))
    const [first] = errors
    const failure = errors.find((error) => !isShortage(error))
    if (first) throw failure ? this.fail(failure) : first
  }

  close(): void {
    for (const file of this.files.values()) file.close()
    this.files.clear()
    this.dirty.clear()
    this.underWay.clear()
    this.writing = undefined
  }

  private fail(cause: unknown): FileError {
    if (this.failure) return this.failure
    this.failure = new FsyncError(
      'EIO',
      `The disk failed to save data in ${this.directory.label} (${messageOf(cause)}), so nothing more is written. ` +
        'Check the disk, then mount again.',
    )
    this.failed.emit(this.failure)
    return this.failure
  }

  private wrote(file: DiskFile, bytes: number): void {
    this.dirty.add(file)
    this.unsyncedBytes += bytes
    // Whoever next needs an fsync hears of a failure, or tries again after a shortage.
    if (this.unsyncedBytes >= EARLY_FSYNC_BYTES && !this.fsyncing) this.fsync().catch(() => undefined)
  }

  private async fsyncRound(): Promise<void> {
    for (const target of this.dirty) this.inRound.add(target)
    this.dirty.clear()
    this.unsyncedBytes = 0
    try {
      await this.fsyncTogether([...this.inRound])
    } catch (error) {
      for (const target of this.inRound) this.dirty.add(target)
      throw error
    } finally {
      this.inRound.clear()
    }
  }

  private isUnsynced(file: DiskFile): boolean {
    return (
      this.dirty.has(file) ||
      this.inRound.has(file) ||
      [...this.underWay].some((write) => write.file === file)
    )
  }

  private file(name: string): DiskFile {
    const file = this.files.get(name) ?? this.directory.open(name)
    this.files.delete(name)
    this.admit(name, file)
    return file
  }

  private admit(name: string, file: DiskFile): void {
    for (const [oldName, old] of this.files) {
      if (this.files.size < MAX_OPEN_FILES) break
      if (old === this.writing || this.isUnsynced(old)) continue
      this.files.delete(oldName)
      old.close()
    }
    this.files.set(name, file)
  }
}
