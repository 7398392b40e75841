import { isUtf8 } from 'node:buffer'
import fs, { type FileHandle } from 'node:fs/promises'
import native from 'fs-native-extensions'
import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { codeOf, FileError, messageOf, UserError } from '../../base/errors.js'
import { pacer } from '../../base/pace.js'
import type { SavedEdit } from '../../files/edits.js'
import { modifiedOf, permissionsOf } from '../../files/nodes.js'
import { keyOf } from '../../log/keys.js'
import { branchesOf, extendedOf, mtimeOf, seenBodyOf, type SeenBody } from '../../model/branches.js'
import { isValidName, kindOf, nameFromText, nameToText, type Name } from '../../model/ids.js'
import type { Fetcher } from '../../sync/collector/collector.js'
import type { Entry } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isHeld, isLeftover, type Row } from '../../tree/rows.js'
import { bytesOf, inFolder, isUserAttribute, withOpen } from '../import/plain-folder.js'
import type { Finding } from './checker.js'
import { badChunksIn, NO_FETCH, PIECE_BYTES, unpublishedDrafts } from './repairer.js'

export type ExportCause = 'damaged' | 'absent' | 'destination' | 'journal'

export interface Exported {
  files: number
  bytes: number
  /** What could not be written. */
  failed: Finding[]
  /** What is left out: sockets, FIFOs, device nodes, what was expelled, and attributes that could not be set. */
  skipped: Finding[]
  /** Why the export is incomplete. `journal` comes with no entry in `failed`, since its losses are unknown. */
  causes: ExportCause[]
}

interface Source {
  readonly size: number
  readonly mtime: bigint
  read(offset: number): Buffer | Promise<Buffer>
  /** After a read has failed: whether the disk is to blame. */
  isDamaged(): boolean | Promise<boolean>
}

/** Content that this device does not keep, and that could not be fetched. */
class Absent extends Error {}

interface Target {
  /** The path from the top of the mount, as text. */
  readonly path: string
  /** The path that is written to on the disk, as bytes. */
  readonly diskPath: string
}

const ZEROS = Buffer.alloc(PIECE_BYTES)
/**
 * The mode bits that are exported. Setuid and setgid are left out: another member could set one on a program, and root
 * may be running the export.
 */
const SAFE_BITS = 0o1777

function causeOf(error: unknown): ExportCause {
  if (error instanceof Absent) return 'absent'
  return error instanceof Error && 'syscall' in error ? 'destination' : 'damaged'
}

/**
 * A time for `utimes`. Half a microsecond is added because Node rounds down, and it is a string because Node takes a
 * negative number to mean now.
 */
function seconds(mtime: bigint): string {
  return String((Number(mtime / 1000n) + 0.5) / 1e6)
}

function within({ path, diskPath }: Target, name: Name): Target {
  return { path: (path === '.' ? '' : `${path}/`) + nameToText(name), diskPath: `${diskPath}/${name}` }
}

/**
 * One run of writing the tree as plain files. Every name is checked and made exclusively, and only folders that
 * it has just made are entered, so nothing is overwritten and no symlink is followed.
 */
export class Exporter {
  /** The leftovers of which every branch has been written. */
  readonly leftovers: Row[] = []
  private readonly branchesWritten = new Map<string, number>()
  private readonly result: Exported = { files: 0, bytes: 0, failed: [], skipped: [], causes: [] }
  private readonly drafts: Map<number, SavedEdit>

  constructor(
    private readonly replica: Uses<'objects' | 'localContent' | 'entries'>,
    private readonly fetcher: Fetcher,
    private readonly destination: string,
    private readonly call: Call,
  ) {
    this.drafts = unpublishedDrafts(replica.database)
  }

  async run(): Promise<Exported> {
    const { destination } = this
    const names = await fs
      .mkdir(destination, { recursive: true, mode: 0o700 })
      .then(() => fs.readdir(destination))
      .catch((error: unknown) => {
        throw new UserError(`Cannot write to ${destination} (${messageOf(error)}). Give another folder.`)
      })
    if (names.length > 0) throw new UserError(`${destination} is not empty. Give a new or an empty folder.`)
    const top = { path: '.', diskPath: nameFromText(destination) }
    await this.attempt(top, () => this.writeChildren(this.replica.objects.rootFolder(), top))
    return this.result
  }

  private async attempt({ path }: Target, write: () => Promise<void>): Promise<void> {
    try {
      await write()
    } catch (error) {
      this.call.signal.throwIfAborted()
      this.result.failed.push({ path, problem: messageOf(error) })
      const cause = causeOf(error)
      if (!this.result.causes.includes(cause)) this.result.causes.push(cause)
    }
  }

  private async writeChildren(folder: Row, target: Target): Promise<void> {
    const { entries, objects } = this.replica
    for (const [slot] of objects.slotsIn(folder)) {
      await this.attempt(within(target, slot.name), async () => {
        const shown = entries.at(folder.store, slot)
        // Until a name conflict is resolved, only its first candidate shows. The others are exported too.
        const hidden = objects
          .candidates(folder.store, slot)
          .filter((id) => !shown.some(({ row }) => row.id === id))
          .map((id) => ({
            name: `${slot.name.slice(0, 200)}-${id}` as Name,
            row: objects.reload({ store: folder.store, id }),
          }))
        for (const entry of [...shown, ...hidden]) {
          const inner = within(target, entry.name)
          await this.attempt(inner, () => this.write(entry, inner))
        }
      })
    }
  }

  private async write(entry: Entry, target: Target): Promise<void> {
    const { path } = target
    const { row, name, branch } = entry
    const { objects, localContent } = this.replica
    const skip = (problem: string): void => void this.result.skipped.push({ path, problem })
    this.call.signal.throwIfAborted()
    if (!isValidName(name)) throw new Error('its name is not allowed')
    if (row.local?.special) return skip('it is a socket, a FIFO or a device node')
    const onDisk = bytesOf(target.diskPath)
    if (isFolder(row)) {
      const folder = objects.inner(row)
      await fs.mkdir(onDisk, 0o700)
      await inFolder(target.diskPath, (near) => this.writeChildren(folder, { path, diskPath: near }))
      return this.copyMetadata(folder, modifiedOf(folder), target)
    }
    const seen = branch ? seenBodyOf(branch) : row.shown
    if (!seen) throw new Error('it shows no version')
    const { body } = seen
    if (kindOf(row.id) === 'symlink') {
      const mtime = seconds(mtimeOf(row.state, seen))
      await fs.symlink(Buffer.from(body.target ?? '', 'latin1'), onDisk)
      await fs.lutimes(onDisk, mtime, mtime)
    } else if (!localContent.isCopy(row, body) && localContent.presenceOf(row) === 'expelled') {
      return skip('it is expelled from this device')
    } else await this.writeFile(target, row, seen, branch ? undefined : this.drafts.get(row.inode))
    if (isLeftover(row)) this.noteWritten(row)
    if (++this.result.files % 100 === 0) this.call.progress(`Wrote ${count(this.result.files, 'file')}.`)
  }

  private noteWritten(leftover: Row): void {
    const written = (this.branchesWritten.get(keyOf(leftover)) ?? 0) + 1
    this.branchesWritten.set(keyOf(leftover), written)
    if (written === branchesOf(leftover.state).length) this.leftovers.push(leftover)
  }

  private async writeFile(target: Target, row: Row, seen: SeenBody, edit?: SavedEdit): Promise<void> {
    const { contents, objects } = this.replica
    const fetch = row.local ? NO_FETCH : this.fetcher(row)
    const version = (of: Row, shown: SeenBody): Source => ({
      size: shown.body.content.size,
      mtime: mtimeOf(of.state, shown),
      read: (offset) => contents.read(shown.body.content, offset, PIECE_BYTES, fetch),
      isDamaged: async () => {
        const pace = pacer(this.replica.env.clock, this.call.signal)
        return (await badChunksIn(contents, shown.body.content, isHeld(of, shown.body), pace)).length > 0
      },
    })
    if (!edit) return this.copy(version(row, seen), row, target)
    try {
      const draft = contents.openDraft(edit.draft)
      const read = (offset: number): Buffer | Promise<Buffer> => draft.read(offset, PIECE_BYTES, fetch)
      await this.copy({ size: draft.size, mtime: edit.mtime, read, isDamaged: () => true }, row, target)
    } catch (error) {
      const now = objects.byInode(row.inode)
      if (!now?.shown || causeOf(error) === 'destination') throw error
      await this.copy(version(now, now.shown), row, target)
      // If the draft could not be read because it was just published, the version that was written holds its bytes.
      if (unpublishedDrafts(this.replica.database).get(row.inode)?.draft === edit.draft)
        throw new Error('its unpublished changes are damaged, so the version before them was written', {
          cause: error,
        })
    }
  }

  /** Writes the whole file, or removes it again and throws. */
  private async copy(source: Source, row: Row, target: Target): Promise<void> {
    const onDisk = bytesOf(target.diskPath)
    const file = await fs.open(onDisk, 'wx', 0o600)
    try {
      await this.copyBytes(source, file)
      this.result.bytes += source.size
    } catch (error) {
      await fs.unlink(onDisk)
      if (!(error instanceof FileError) && codeOf(error) !== undefined) throw error
      throw (await source.isDamaged())
        ? new Error('its content is damaged', { cause: error })
        : new Absent('its content is not on this device', { cause: error })
    } finally {
      await file.close()
    }
    await this.copyMetadata(row, source.mtime, target)
  }

  /** A phone or a network drive may refuse attributes, times or modes. The file is kept, and `skipped` says so. */
  private async copyMetadata(row: Row, mtime: bigint, target: Target): Promise<void> {
    const onDisk = bytesOf(target.diskPath)
    const refused = (what: string) => (error: unknown) =>
      void this.result.skipped.push({ path: target.path, problem: `its ${what} (${messageOf(error)})` })
    const attributes = extendedOf(row.state).filter(({ name }) => isUserAttribute(name))
    // Attributes are set before the mode, since a read-only file takes none.
    if (attributes.length > 0) {
      await withOpen(target.diskPath, 0, async ({ fd }) => {
        for (const { name, value } of attributes) {
          try {
            if (!isUtf8(bytesOf(name))) throw new Error('its name is not UTF-8')
            await native.setAttr(fd, nameToText(name), bytesOf(value))
          } catch (error) {
            refused(`attribute ${nameToText(name)}`)(error)
          }
        }
      })
    }
    await fs.utimes(onDisk, seconds(mtime), seconds(mtime)).catch(refused('time'))
    await fs.chmod(onDisk, permissionsOf(row) & SAFE_BITS).catch(refused('mode'))
  }

  /** Runs of zeros become holes. */
  private async copyBytes(source: Source, file: FileHandle): Promise<void> {
    let end = 0
    for (let offset = 0; offset < source.size; offset += PIECE_BYTES) {
      this.call.signal.throwIfAborted()
      const data = await source.read(offset)
      if (data.equals(ZEROS)) await this.replica.env.clock.pause()
      else {
        for (end = offset; end < offset + data.length;)
          end += (await file.write(data, end - offset, offset + data.length - end, end)).bytesWritten
      }
    }
    if (end < source.size) await file.truncate(source.size)
  }
}
