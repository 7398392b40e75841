import type { Change } from './changes.js'
import type { Directory, DiskFile } from './disk.js'
import type { FilePool } from './file-pool.js'
import { bootTag, encodeEntry, EntryKind, journalName, seedOf } from './journal-format.js'
import type { Position } from './position.js'

interface JournalFile {
  readonly name: string
  readonly generation: number
  readonly seed: number
  readonly file: DiskFile
  lastSequence: number
}

/** The redo log of this run: the transactions that no flush holds yet. */
export class Journal {
  /** The number of the latest transaction. */
  sequence: number
  private generation: number
  private durableSequence: number
  private files: JournalFile[] = []
  private current: JournalFile | undefined
  private syncing: Promise<void> | undefined

  constructor(
    private readonly directory: Directory,
    private readonly pool: FilePool,
    start: Position,
  ) {
    this.sequence = this.durableSequence = start.sequence
    this.generation = start.generation
  }

  /** Returns the bytes written. */
  append(changes: readonly Change[]): number {
    const journal = (this.current ??= this.createFile())
    const entry = encodeEntry(journal.seed, EntryKind.transaction, this.sequence + 1, changes)
    journal.file.append(entry)
    journal.lastSequence = ++this.sequence
    return entry.length
  }

  /** Ends the current file, so that a flush of the present state can drop it. */
  rotate(): Position {
    this.current = undefined
    return { generation: this.generation, sequence: this.sequence }
  }

  /** Call once a flush at `position` is durable. */
  release(position: Position): void {
    this.durableSequence = Math.max(this.durableSequence, position.sequence)
    const covered = this.files.filter(({ generation }) => generation <= position.generation)
    this.files = this.files.slice(covered.length)
    for (const { file } of covered) file.close()
    for (const { name } of covered) this.pool.remove(name)
  }

  /** Callers that arrive during one round of fsyncs wait for the next together. */
  async durable(): Promise<void> {
    const wanted = this.sequence
    while (this.durableSequence < wanted) {
      await (this.syncing ??= this.syncRound().finally(() => (this.syncing = undefined)))
    }
  }

  /** Tells the next run to replay only as far as the last `contentSynced` entry. */
  noteFailure(): void {
    this.tryToNote(EntryKind.fsyncFailed, this.sequence)
  }

  close(): void {
    for (const { file } of this.files) file.close()
    this.files = []
    this.current = undefined
  }

  private async syncRound(): Promise<void> {
    const { sequence, generation } = this
    await this.pool.fsync()
    if (this.durableSequence >= sequence) return
    // A file that was made during that fsync is left out, since its name may not be on the disk yet.
    const files = this.files.filter(
      (journal) => journal.generation <= generation && journal.lastSequence > this.durableSequence,
    )
    const last = files.at(-1)
    if (!last) throw new Error('The storage is closed')
    last.file.append(encodeEntry(last.seed, EntryKind.contentSynced, sequence))
    await this.pool.fsyncTogether(files.map(({ file }) => file))
    this.durableSequence = Math.max(this.durableSequence, sequence)
    this.tryToNote(EntryKind.journalSynced, sequence)
  }

  private tryToNote(kind: EntryKind, sequence: number): void {
    const last = this.files.at(-1)
    try {
      last?.file.append(encodeEntry(last.seed, kind, sequence))
    } catch {
      // Such an entry only sharpens a later diagnosis; no promise to a caller rests on it.
    }
  }

  private createFile(): JournalFile {
    const generation = this.generation + 1
    const name = journalName(generation, bootTag(this.directory.bootId))
    const file = this.directory.create(name)
    const journal = { name, generation, seed: seedOf(name), file, lastSequence: 0 }
    this.generation = generation
    this.files.push(journal)
    this.pool.directoryChanged()
    return journal
  }
}
