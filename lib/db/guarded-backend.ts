import { must } from '../base/assert.js'
import { dispose } from '../base/disposal.js'
import type { Log } from '../base/environment.js'
import { Signal } from '../base/signal.js'
import { decodeChanges, encodeChanges, type Change } from './changes.js'
import { CheckedReader } from './checked-reader.js'
import { advance, NO_COPY, STATE_KEY, stateChange, stateIn, type CopyState, type Walk } from './copy-state.js'
import type { Backend, Directory, DiskFile, RawBackend } from './disk.js'
import type { FilePool } from './file-pool.js'
import { MemoryBackend } from './memory-backend.js'
import { recordsInBatch } from './packed-batch.js'
import { POSITION_KEY } from './position.js'
import { checkTally, refill, unlessDamaged } from './rebuild.js'
import {
  addTo,
  CHECKSUM_BYTES,
  checksumIn,
  DatabaseDamage,
  describeRecord,
  END_KEY,
  FIRST_KEY,
  tallyOf,
  toRecord,
} from './records.js'
import { RecoveryCopy } from './recovery-copy.js'
import type { Space } from './space.js'

const KIB = 1024
/**
 * A pass writes every record to the recovery copy again, a slice with each batch, so that older files can go. One
 * begins once the copy, uncompressed, has grown to MAX_GROWTH times the size of the records and SLACK_BYTES more, or to
 * too many files.
 */
const MAX_GROWTH = 1.75
const SLACK_BYTES = 256 * KIB
const MAX_SMALL_FILES = 32
/** Each batch takes a pass as far as its own size, and at least this far. */
const SLICE_BYTES = 128 * KIB
const RENEWAL_SLICE_BYTES = 2048 * KIB
const AUDIT_SLICE_BYTES = 64 * KIB

/** A batch that is in the recovery copy, and not yet in the database. */
interface Unapplied {
  readonly changes: readonly Change[]
  /** The file of the copy that holds it. Undefined if that has had its fsync. */
  readonly file?: DiskFile
}

/** The checks of the database and of its recovery copy. Each generator yields wherever its caller may pause. */
export type Integrity = Readonly<Omit<GuardedBackend, keyof Backend>>

/**
 * The database as the rest of bbfs sees it. Every record is checked as it is read, and every batch goes to the
 * recovery copy before it goes to the database. Damage is mended from that copy before the read returns; if it
 * cannot be, the read throws DatabaseDamage. docs/internals/storage.md describes the whole scheme.
 */
export class GuardedBackend implements Backend {
  /** The damage that was found in the database and mended. Whoever reports it to the user empties this list. */
  readonly mended: string[] = []
  /** The damage that was found and could not be mended. */
  damage: string | undefined
  copyIsDamaged = false
  /** The database was made anew, and may now show records that damage had hidden. */
  readonly rebuilt = new Signal<[]>()
  private readonly copy: RecoveryCopy
  private reader: CheckedReader
  private state: CopyState = NO_COPY
  private unapplied: Unapplied | undefined
  /** The overlay has the changes of an unapplied batch, so only an audit needs the reader to show them. */
  private showsUnapplied = false
  private readonly audits = new Set<Walk>()
  /** Sound records that stand in for those with a damaged value, until the next batch writes them back. */
  private readonly substitutes = new Map<string, Buffer>()
  /** Undefined until the files before the base have been removed. */
  private copyFiles: number | undefined
  private rebuildFailed = false

  constructor(
    private readonly directory: Directory,
    private raw: RawBackend,
    private readonly pool: FilePool,
    private readonly space: Space,
    private readonly log: Log,
  ) {
    this.copy = new RecoveryCopy(directory, pool)
    this.reader = this.newReader()
    this.state = this.mending(() => stateIn(this.reader.get(STATE_KEY))) ?? NO_COPY
    if (this.get(POSITION_KEY)) this.compareWithCopy()
  }

  /** Whether the recovery copy is complete and, as far as is known, sound. */
  get hasCopy(): boolean {
    return this.state.base !== undefined && !this.copyIsDamaged
  }

  get(key: string): Buffer | undefined {
    return this.mending(() => this.reader.get(key))?.subarray(0, -CHECKSUM_BYTES)
  }

  *range(from: string, to: string): Generator<[string, Buffer]> {
    for (let mended = false; ; mended = true) {
      let last: string | undefined
      try {
        for (const [key, record] of this.reader.range(from, to))
          yield [(last = key), record.subarray(0, -CHECKSUM_BYTES)]
        return
      } catch (error) {
        if (mended) throw error
        this.rebuildAfter(error)
        if (last !== undefined) from = `${last}\0`
      }
    }
  }

  async write(batch: Buffer): Promise<void> {
    // This does not wait, since a `writeSync` that came meanwhile would be overwritten with older values.
    this.applySync()
    this.append(batch)
    await this.apply()
  }

  writeSync(batch: Buffer, sliceBytes?: number): void {
    this.applySync()
    this.append(batch, sliceBytes)
    this.applySync()
  }

  close(): Promise<void> {
    this.copy.close()
    return this.raw.close()
  }

  /** Checks every record, and that none is missing. Throws DatabaseDamage for what it cannot mend. */
  *audit(): Iterable<void> {
    const walk = { next: FIRST_KEY, sum: 0, bytes: 0 }
    this.audits.add(walk)
    try {
      // A rebuild checks every record itself, and ends all audits.
      while (this.audits.has(walk)) {
        if (this.unapplied && !this.showsUnapplied) this.reader = this.newReader()
        try {
          advance(walk, this.reader, AUDIT_SLICE_BYTES)
          if (walk.next === END_KEY) return checkTally(walk, this.state.tally)
        } catch (error) {
          this.rebuildAfter(error)
        }
        yield
      }
    } finally {
      this.audits.delete(walk)
    }
  }

  /** Reads the whole recovery copy. If it is damaged, `hasCopy` turns false. */
  *auditCopy(): Iterable<void> {
    const { state } = this
    let reached: number | undefined
    for (reached of this.copy.check(state)) yield
    // A pass that has ended meanwhile has replaced those files.
    if (state.base && reached !== state.batch && this.state.base?.file === state.base.file) this.restartCopy()
  }

  /** Completes the recovery copy, if the disk has room. */
  *renewCopy(): Iterable<void> {
    while (!this.hasCopy && !this.damage && this.hasRoomFor(RENEWAL_SLICE_BYTES)) {
      this.writeSync(Buffer.alloc(0), RENEWAL_SLICE_BYTES)
      yield
    }
  }

  /** Writes back the records that are mended only in memory. */
  saveMended(): void {
    if (this.substitutes.size > 0) this.writeSync(Buffer.alloc(0))
  }

  /** A crash can leave the copy one batch ahead of the database. Any other difference is damage to one of them. */
  private compareWithCopy(): void {
    const { state, copy } = this
    let hasLast = false
    for (const entry of copy.read(state.file, state.offset)) {
      const { sequence, sound } = entry
      if (sequence > state.batch + 1) throw new DatabaseDamage('it is out of date')
      if (!sound) continue
      if (sequence <= state.batch) hasLast = sequence === state.batch
      else this.unapplied = { changes: recordsInBatch(entry) }
    }
    const first = (state.base ?? state.pass)?.file ?? state.file
    const files = copy.files().filter((file) => file >= first && file <= state.file)
    if (this.unapplied) {
      copy.fsyncLast()
      this.reader = this.newReader()
      this.state = must(stateIn(this.reader.get(STATE_KEY)), 'every batch ends with its state')
    }
    if (state.batch > 0 && (!hasLast || files.length <= state.file - first)) this.restartCopy()
  }

  private restartCopy(): void {
    if (this.state.base) {
      this.log.warn('The recovery copy of the database is damaged, and is made again')
      this.copyIsDamaged = true
    }
    this.state = { ...this.state, pass: undefined }
  }

  /** Adds checksums to a batch, and appends it to the copy behind the next slice of the pass under way. */
  private append(batch: Buffer, sliceBytes = Math.max(SLICE_BYTES, batch.length)): void {
    const changes: Change[] = []
    for (const { key, value } of decodeChanges(batch))
      changes.push({ key, value: value && toRecord(key, value) })
    dispose(batch)
    const { raw } = this
    const needless = new Set<Change>()
    // Reading may lead to a rebuild, so it is all done before the new state is worked out.
    const differences = changes.map((change) => {
      const { key, value } = change
      const replaced = this.replacedRecord(key)
      if (!value && !replaced) needless.add(change)
      const difference = tallyOf(key, value)
      addTo(difference, tallyOf(key, replaced), -1)
      return { key, sum: difference.sum, bytes: difference.bytes }
    })
    const slice = this.nextSlice(sliceBytes)
    const state = structuredClone(this.state)
    state.batch++
    const begins = slice !== undefined && !state.pass
    Object.assign(state, this.copy.place(state.file, begins))
    if (slice)
      state.pass = {
        file: state.file,
        batch: state.batch,
        written: state.written,
        ...state.pass,
        ...slice.walk,
      }
    const { pass } = state
    const ends = pass?.next === END_KEY
    if (ends) {
      state.tally = { sum: pass.sum, bytes: pass.bytes }
      state.base = { file: pass.file, batch: pass.batch, written: pass.written }
      state.pass = undefined
    }
    const count = (walk: Walk): void => {
      for (const difference of differences) if (difference.key < walk.next) addTo(walk, difference)
    }
    if (state.pass) count(state.pass)
    if (state.tally) for (const difference of differences) addTo(state.tally, difference)
    state.written = (state.written ?? 0) + bytesOf(changes) + bytesOf(slice?.records ?? [])
    changes.push(stateChange(state))

    const all = [...Array.from(this.substitutes, ([key, value]) => ({ key, value })), ...changes]
    const file = this.copy.append(state.batch, slice ? [...slice.records, ...all] : all)
    this.audits.forEach(count)
    this.state = state
    // Many keys come and go between two flushes. The copy still gets their deletes, in case damage has hidden a record.
    if (this.damage || this.raw !== raw) needless.clear()
    this.unapplied = { changes: all.filter((change) => !needless.has(change)), file }
    if (ends) [this.copyIsDamaged, this.copyFiles] = [false, undefined]
  }

  /**
   * If damage hides the record, the tally comes out wrong, and the next audit rebuilds the database. Damage that cannot
   * be mended must not keep every other change from being saved.
   */
  private replacedRecord(key: string): Buffer | undefined {
    return unlessDamaged(() => this.mending(() => this.reader.getIfFound(key)))
  }

  private nextSlice(bytes: number): { walk: Walk; records: Change[] } | undefined {
    if (this.damage || !(this.state.pass ?? this.needsPass()) || !this.hasRoomFor(bytes)) return undefined
    const read = (): { walk: Walk; records: Change[] } => {
      const { next = FIRST_KEY, sum = 0, bytes: passed = 0 } = this.state.pass ?? {}
      const walk = { next, sum, bytes: passed }
      const records = advance(walk, this.reader, bytes)
      if (walk.next === END_KEY) checkTally(walk, this.state.tally)
      return { walk, records }
    }
    return unlessDamaged(() => this.mending(read))
  }

  private needsPass(): boolean {
    const { copyFiles, state } = this
    if (!this.hasCopy || !state.tally) return true
    if (copyFiles === undefined) return false
    const { bytes } = state.tally
    const copied = (state.written ?? 0) - (state.base?.written ?? 0)
    return copied > MAX_GROWTH * bytes + SLACK_BYTES || copyFiles > MAX_SMALL_FILES + bytes / (1024 * KIB)
  }

  private hasRoomFor(sliceBytes: number): boolean {
    return this.space.available('upkeep') > Math.min(sliceBytes, this.state.tally?.bytes ?? Infinity)
  }

  /** `applySync` may overtake this at any step. */
  private async apply(): Promise<void> {
    const { unapplied } = this
    if (!unapplied) return
    if (unapplied.file) await this.pool.fsyncTogether([unapplied.file])
    // The name of a new file must be on the disk too.
    if (this.state.offset === 0) await this.pool.fsync()
    if (this.unapplied !== unapplied) return
    try {
      await this.raw.write(encodeChanges(unapplied.changes))
    } catch (error) {
      if (this.unapplied === unapplied) this.rebuildAfter(error)
    }
    if (this.unapplied === unapplied) this.applied()
  }

  private applySync(): void {
    const { unapplied } = this
    if (!unapplied) return
    this.pool.fsyncSync(unapplied.file)
    try {
      this.raw.writeSync(encodeChanges(unapplied.changes))
    } catch (error) {
      this.rebuildAfter(error)
    }
    this.applied()
  }

  private applied(): void {
    for (const { key, value } of this.unapplied?.changes ?? []) if (value) this.reader.wrote(key)
    this.unapplied = undefined
    this.substitutes.clear()
    if (this.showsUnapplied) this.reader = this.newReader()
    if (this.copyFiles !== undefined || !this.state.base) return
    this.copy.removeBelow(this.state.base.file)
    this.copyFiles = this.copy.files().length
  }

  private newReader(): CheckedReader {
    let view = this.raw
    this.showsUnapplied = this.unapplied !== undefined
    if (this.unapplied) (view = new MemoryBackend(view)).writeSync(encodeChanges(this.unapplied.changes))
    return new CheckedReader(view, (key, record) => this.substitute(key, record))
  }

  private mending<Result>(read: () => Result): Result {
    try {
      return read()
    } catch (error) {
      this.rebuildAfter(error)
      return read()
    }
  }

  /** If the copy has a record with this key and checksum, only the value is damaged, and the B-tree is in order. */
  private substitute(key: string, damaged: Buffer): Buffer | undefined {
    const { base } = this.state
    if (!base || damaged.length < CHECKSUM_BYTES) return undefined
    const checksum = checksumIn(damaged)
    const known = this.substitutes.get(key)
    if (known && checksumIn(known) === checksum) return known
    const found = this.rebuildFailed ? undefined : this.copy.find(key, base)
    if (!found || checksumIn(found) !== checksum) return undefined
    this.substitutes.set(key, found)
    this.noteMended(`${describeRecord(key)} fails its checksum`)
    return found
  }

  /** Replaces the database with one made from the copy. Throws `error` if that is no damage, or cannot be mended. */
  private rebuildAfter(error: unknown): void {
    if (!(error instanceof DatabaseDamage)) throw error
    const { copy, raw: old } = this
    if (!this.damage) this.log.warn(error.message)
    this.damage = error.finding
    if (this.rebuildFailed || this.directory.space().freeBytes < 2 * (this.state.tally?.bytes ?? 0))
      throw error
    this.pool.fsyncSync(this.unapplied?.file)
    this.raw = this.directory.rebuildBackend((fresh) => {
      this.rebuildFailed = !unlessDamaged(() => refill(fresh, copy, old))
      if (this.rebuildFailed) throw error
    })
    old.close().catch(() => undefined)
    this.state = must(stateIn(this.raw.get(STATE_KEY)), 'a rebuilt database has a state')
    this.damage = undefined
    this.audits.clear()
    this.applied()
    this.reader = this.newReader()
    this.rebuilt.emit()
    this.noteMended(error.finding)
  }

  private noteMended(finding: string): void {
    this.mended.push(finding)
    this.log.warn(`The database was mended from its recovery copy: ${finding}`)
  }
}

/** Near enough to what a batch takes before it is compressed. */
function bytesOf(changes: readonly Change[]): number {
  return changes.reduce((sum, { key, value }) => sum + key.length + (value?.length ?? 0), 0)
}
