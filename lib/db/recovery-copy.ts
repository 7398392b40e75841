import { must } from '../base/assert.js'
import { codeOf } from '../base/errors.js'
import type { Change } from './changes.js'
import { STATE_KEY, stateIn, type CopyState, type Start } from './copy-state.js'
import type { Directory, DiskFile } from './disk.js'
import type { FilePool } from './file-pool.js'
import {
  encodeEntry,
  EntryKind,
  parseJournalName,
  readEntries,
  seedOf,
  type Entries,
  type Entry,
} from './journal-format.js'
import { packBatch, recordsInBatch } from './packed-batch.js'

/** An empty file. While it exists no content is freed, since the lost records may have named some of it. */
export const LOST_RECORDS = 'lost-records'

/** A file is read whole, so it is kept small. */
const FILE_BYTES = 16 * 1024 * 1024
const NAME = /^recovery-(\d+)$/

function nameOf(file: number): string {
  return `recovery-${file}`
}

export function hasCopyFiles(names: readonly string[]): boolean {
  return names.some((name) => NAME.test(name))
}

/**
 * The files that hold a second copy of the database: every batch that was written to it, numbered and in order.
 * They are framed like the journal. Each run appends to files of its own, so nothing follows a torn tail.
 */
export class RecoveryCopy {
  private current: { readonly number: number; readonly file: DiskFile } | undefined
  private newest: number

  constructor(
    private readonly directory: Directory,
    private readonly pool: FilePool,
  ) {
    this.newest = this.files().at(-1) ?? 0
  }

  /** Their numbers, in order. */
  files(): number[] {
    const numbers = this.directory.list().flatMap((name) => NAME.exec(name)?.[1] ?? [])
    return numbers.map(Number).sort((a, b) => a - b)
  }

  sizeOf(file: number): number {
    return this.directory.sizeOf(nameOf(file))
  }

  /** Where the next batch will begin. `after` is the file of the last one. */
  place(after: number, inNewFile: boolean): { file: number; offset: number } {
    const size = this.current?.file.size ?? Infinity
    if (!this.current || size >= FILE_BYTES || (inNewFile && size > 0)) {
      const number = Math.max(this.newest, after) + 1
      const file = this.directory.create(nameOf(number))
      this.close()
      this.current = { number: (this.newest = number), file }
      this.pool.directoryChanged()
    }
    return { file: this.current.number, offset: this.current.file.size }
  }

  /** Call `place` first. The file that it returns has yet to be fsynced. */
  append(batch: number, changes: readonly Change[]): DiskFile {
    const { number, file } = must(this.current, 'a batch has been given its place')
    file.append(encodeEntry(seedOf(nameOf(number)), EntryKind.batch, batch, packBatch(changes)))
    return file
  }

  /** An earlier process may have been killed before it had fsynced its last batch. */
  fsyncLast(): void {
    const last = this.files().findLast((file) => this.sizeOf(file) > 0)
    if (last === undefined) return
    const file = this.directory.open(nameOf(last))
    try {
      file.fsyncSync()
    } finally {
      file.close()
    }
    this.directory.fsyncSync()
  }

  /** Whether a batch that cannot be read follows the one with this state, and was not merely torn by a crash. */
  hasLostTail({ file, offset, batch }: CopyState): boolean {
    if (this.mayBeTorn()) return false
    const { faulty, broken } = this.entriesOf(file, offset)
    const isLost = broken.length > 0 ? broken.some(({ sequence }) => sequence > batch) : faulty
    return isLost || this.files().some((later) => later > file && this.sizeOf(later) > 0)
  }

  /** The batches from a place on. */
  *read(first: number, offset = 0): Generator<Entry> {
    let unsound: Entry | undefined
    for (const file of this.files().filter((file) => file >= first)) {
      const { entries, broken } = this.entriesOf(file, file === first ? offset : 0)
      for (const batch of [...entries, ...broken].sort((a, b) => a.sequence - b.sequence)) {
        // A batch that a power cut tore never happened, and the next run has used its number again.
        if (unsound && unsound.sequence < batch.sequence) yield unsound
        unsound = batch.sound ? undefined : batch
        if (batch.sound) yield batch
      }
    }
    if (unsound) yield unsound
  }

  /** Gives the number of each batch from the base up to `last`, for as long as they are sound and none is missing. */
  *check({ base, batch: last }: CopyState): Generator<number> {
    if (!base) return
    let expected = base.batch
    for (const { sequence, sound } of this.read(base.file)) {
      if (!sound || sequence !== expected || expected > last) return
      yield expected++
    }
  }

  /** The last state that can be read. */
  lastState(): CopyState | undefined {
    const mayBeTorn = this.mayBeTorn()
    for (const file of this.files().reverse()) {
      const { entries, broken } = this.entriesOf(file, 0)
      for (const batch of [...entries, ...(mayBeTorn ? [] : broken)].sort(
        (a, b) => b.sequence - a.sequence,
      )) {
        const state = stateIn(recordsInBatch(batch).findLast(({ key }) => key === STATE_KEY)?.value)
        if (state) return state
      }
    }
    return undefined
  }

  /** The last sound record of a key. It reads the whole copy. */
  find(key: string, { file }: Start): Buffer | undefined {
    let found: Buffer | undefined
    for (const batch of this.read(file)) for (const change of recordsInBatch(batch, key)) found = change.value
    return found
  }

  removeBelow(first: number): void {
    for (const file of this.files()) if (file < first) this.pool.remove(nameOf(file))
  }

  close(): void {
    this.current?.file.close()
    this.current = undefined
  }

  /** A journal is deleted only once its batch is safe in the copy. While one is left, the last batch is not needed. */
  private mayBeTorn(): boolean {
    return this.directory.list().some(parseJournalName)
  }

  /** A file that the disk cannot read counts as empty, so its batches are found to be missing. */
  private entriesOf(file: number, offset: number): Entries {
    try {
      const { entries, broken, faulty } = readEntries(this.directory, nameOf(file), offset)
      const isBatch = ({ kind }: Entry): boolean => kind === EntryKind.batch
      return { entries: entries.filter(isBatch), broken: broken.filter(isBatch), faulty }
    } catch (error) {
      if (codeOf(error) !== 'EIO' && codeOf(error) !== 'ENOENT') throw error
      return { entries: [], broken: [], faulty: false }
    }
  }
}
