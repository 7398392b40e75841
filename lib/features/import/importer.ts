import { readSync, unlinkSync } from 'node:fs'
import { chmod, lstat, readlink, rmdir } from 'node:fs/promises'
import { isDeepStrictEqual } from 'node:util'
import { count } from '../../base/count.js'
import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import type { Table } from '../../db/database.js'
import type { LocalObjects } from '../../files/local-objects.js'
import { PERMISSION_BITS, permissionsOf, TYPE_BITS } from '../../files/nodes.js'
import type { Vfs } from '../../files/vfs.js'
import type { Ref } from '../../log/keys.js'
import { bodyKey, branchesOf, extendedOf } from '../../model/branches.js'
import { EMPTY, type Content } from '../../model/content.js'
import { kindOf, nameFromText, nameToText, sha256, type Kind } from '../../model/ids.js'
import { clampMtime } from '../../model/limits.js'
import type { ExtendedAttributes } from '../../model/object.js'
import type { Changes } from '../../tree/author.js'
import type { Uses } from '../../tree/replica.js'
import type { LocalOnly, Row } from '../../tree/rows.js'
import {
  bytesOf,
  entriesOf,
  inFolder,
  refuseIfWritten,
  signatureOf,
  userAttributesOf,
  withEntry,
  type Found,
} from './plain-folder.js'

type Parts = Uses<'objects' | 'stores' | 'localContent' | 'author' | 'editor'>

const BLOCK_BYTES = 1024 * 1024
const MAX_ROUNDS = 5
const REPORT_EVERY = 1000
const STEP = 1000

/**
 * Takes an ordinary folder's files into the store. First all are copied and made durable; only then is each
 * original removed, and only if it has not changed since. So a failure or a crash at any point loses nothing.
 */
export async function adopt(device: { replica: Parts; fs: Vfs }, directory: string, log: Log): Promise<void> {
  const { database, jobs, objects } = device.replica
  /** The signature of each original that has been copied, by the hash of its path. */
  const copied = database.table<string>('adopted')
  const importer = new Importer(device.replica, device.fs.localObjects)
  const top = nameFromText(directory)
  const disk = (await lstat(directory, { bigint: true })).dev
  let files = 0

  const copy = async (path: string, shortPath: string, folder: Row): Promise<void> => {
    for (const found of entriesOf({ path, shortPath })) {
      const [key, signature] = [sha256(found.path), signatureOf(found.stats, found.stats.ctimeNs)]
      if (found.stats.isDirectory()) {
        if (found.stats.dev !== disk)
          throw new UserError(`${nameToText(found.path)} is another disk's mountpoint`)
        const inner = await importer.folder(folder, found)
        await inFolder(found.shortPath, (near) => copy(found.path, near, inner))
      } else if (copied.get(key) !== signature) {
        await importer.file(folder, found, !!copied.get(key), () => copied.put(key, signature))
        if (++files % REPORT_EVERY === 0) log.info(`Adopted ${count(files, 'file')} so far`)
      }
      await jobs.pause()
    }
  }

  /** Removing one hard link changes the ctime of the others. This holds the earlier ctime, by inode number. */
  const ctimes = new Map<bigint, bigint>()
  const removeIfCopied = ({ path, shortPath, stats }: Found): boolean => {
    const ctime = ctimes.get(stats.ino) ?? stats.ctimeNs
    if (copied.get(sha256(path)) !== signatureOf(stats, ctime)) return false
    if (stats.nlink > 1) ctimes.set(stats.ino, ctime)
    unlinkSync(bytesOf(shortPath))
    return true
  }

  /** Returns whether the folder is empty now. */
  const clear = async (path: string, shortPath: string): Promise<boolean> => {
    let empty = true
    for (const found of entriesOf({ path, shortPath })) {
      const bytes = bytesOf(found.shortPath)
      if (found.stats.isDirectory()) {
        if ((found.stats.mode & 0o700n) !== 0o700n) await chmod(bytes, Number(found.stats.mode) | 0o700)
        if (found.stats.dev === disk && (await inFolder(found.shortPath, (near) => clear(found.path, near))))
          await rmdir(bytes)
        else empty = false
      } else if (!removeIfCopied(found)) empty = false
      // The pause must not come between looking at an original and removing it, since it could change meanwhile.
      await jobs.pause()
    }
    return empty
  }

  try {
    await refuseIfWritten(directory)
    for (let round = 1, empty = false; !empty; round++) {
      if (round > MAX_ROUNDS) throw new UserError('a program keeps changing files there')
      await copy(top, top, objects.rootFolder())
      await database.durable()
      await refuseIfWritten(directory)
      ctimes.clear()
      empty = await clear(top, top)
    }
  } catch (error) {
    throw new UserError(
      `Cannot adopt ${directory}: ${messageOf(error)}. No file is lost: each is still there, or safe in bbfs. ` +
        'Mend the cause and run the same command again.',
    )
  }
  await device.fs.publish()
  while (adoptionPending(device)) {
    database.transact(() => copied.range({ limit: STEP }).forEach(([key]) => copied.delete(key)))
    await jobs.pause()
  }
  log.info(`Adopted ${count(files, 'file')}`)
}

export function adoptionPending({ replica }: { replica: Uses }): boolean {
  return replica.database.table('adopted').range({ limit: 1 }).length > 0
}

/** Copies single entries of an ordinary folder into the store. What is there already is never replaced. */
export class Importer {
  private readonly block = Buffer.allocUnsafe(BLOCK_BYTES)
  private readonly zeros = Buffer.alloc(BLOCK_BYTES)
  /** The draft being filled, so that one left by a crash can be discarded. */
  private readonly drafts: Table<number>

  constructor(
    private readonly replica: Parts,
    private readonly localObjects: LocalObjects,
  ) {
    this.drafts = replica.database.table('adoption draft')
    this.discardDraft()
  }

  async folder(parent: Row, found: Found): Promise<Row> {
    const existing = this.candidates(parent, found, 'folder')[0]
    if (existing) return existing
    const extended = await withEntry(found, (file) => userAttributesOf(file, found))
    const touch = { mtime: clampMtime(found.stats.mtimeNs) }
    return this.replica.database.transact(() => this.create('folder', parent, found, { touch }, extended, {}))
  }

  /** `again` says that the file has changed since an earlier copy. `done` runs in the transaction that adds it. */
  async file(parent: Row, found: Found, again: boolean, done: () => void): Promise<void> {
    const { stats, shortPath } = found
    const target = stats.isSymbolicLink() ? await readlink(bytesOf(shortPath), 'latin1') : undefined
    const kind = target === undefined ? 'file' : 'symlink'
    const add = (content: Content, extended: ExtendedAttributes, local: LocalOnly): void => {
      const value = { content, mtime: clampMtime(stats.mtimeNs), target }
      const same = this.candidates(parent, found, kind).find((row) =>
        branchesOf(row.state).some(({ key }) => key === bodyKey(value)),
      )
      if (!same)
        this.create(kind, parent, found, { body: { value, follows: [], whole: true } }, extended, local)
      else {
        this.replica.localContent.hold(same, bodyKey(value))
        if (again) this.refresh(same, found, extended)
      }
      done()
    }
    if (stats.isFile()) {
      return withEntry(found, async (file) => {
        const extended = userAttributesOf(file, found)
        await this.copy(file, parent, (content) => add(content, extended, {}))
      })
    }
    const special = { type: Number(stats.mode) & TYPE_BITS, rdev: Number(stats.rdev) }
    this.replica.database.transact(() => add(EMPTY, [], kind === 'symlink' ? {} : { special }))
  }

  private refresh(ref: Ref, { stats }: Found, extended: ExtendedAttributes): void {
    const { objects, stores, author } = this.replica
    const row = objects.reload(ref)
    const mode = Number(stats.mode) & PERMISSION_BITS
    const same = mode === permissionsOf(row) && isDeepStrictEqual(extended, extendedOf(row.state))
    if (!same && stores.mayWrite(row.store)) author.write(row, { mode, extended })
  }

  private candidates(parent: Row, { name }: Found, kind: Kind): Row[] {
    const { objects } = this.replica
    const { store, id } = objects.reload(parent)
    return objects
      .candidates(store, { parent: id, name })
      .filter((candidate) => kindOf(candidate) === kind)
      .map((candidate) => objects.reload({ store, id: candidate }))
  }

  private create(
    kind: Kind,
    parent: Row,
    { name, stats }: Found,
    parts: Omit<Changes, 'place'>,
    attributes: ExtendedAttributes,
    local: LocalOnly,
  ): Row {
    const { editor, objects } = this.replica
    const mode = Number(stats.mode) & PERMISSION_BITS
    const extended = attributes.length > 0 ? attributes : undefined
    const row = editor.create(kind, objects.reload(parent), name, { ...parts, mode, extended }, { local })
    this.localObjects.replicateNow(row)
    return objects.reload(row)
  }

  private async copy(file: number, { store }: Row, done: (content: Content) => void): Promise<void> {
    const { database, contents, jobs } = this.replica
    const draft = database.transact(() => {
      const created = contents.createDraft(EMPTY)
      this.drafts.put('', created.id)
      return created
    })
    try {
      for (let offset = 0; ;) {
        const bytesRead = readSync(file, this.block, 0, BLOCK_BYTES, offset)
        if (bytesRead === 0) break
        const data = this.block.subarray(0, bytesRead)
        database.transact(() =>
          data.equals(this.zeros) ? draft.truncate(offset + bytesRead) : draft.write(offset, data),
        )
        offset += bytesRead
        if (bytesRead === BLOCK_BYTES) await jobs.pause()
      }
      await draft.seal(store, () => Promise.reject(new Error('a new file has nothing to fetch')), done)
    } finally {
      this.discardDraft()
    }
  }

  private discardDraft(): void {
    const id = this.drafts.get('')
    if (id === undefined) return
    this.replica.database.transact(() => {
      this.replica.contents.openDraft(id).discard()
      this.drafts.delete('')
    })
  }
}
