import { constants } from 'node:fs'
import { open, readlink, type FileHandle } from 'node:fs/promises'
import { isDeepStrictEqual } from 'node:util'
import type { Table } from '../../db/database.js'
import type { LocalObjects } from '../../files/local-objects.js'
import { PERMISSION_BITS, permissionsOf, TYPE_BITS } from '../../files/nodes.js'
import type { Ref } from '../../log/keys.js'
import { bodyKey, branchesOf, extendedOf } from '../../model/branches.js'
import { EMPTY, type Content } from '../../model/content.js'
import { kindOf, type Kind } from '../../model/ids.js'
import { clampMtime } from '../../model/limits.js'
import type { ExtendedAttributes } from '../../model/object.js'
import type { Changes } from '../../tree/author.js'
import type { Uses } from '../../tree/replica.js'
import type { LocalOnly, Row } from '../../tree/rows.js'
import { bytesOf } from './long-paths.js'
import { userAttributesOf, type Found } from './plain-folder.js'

const BLOCK_BYTES = 1024 * 1024

/** Copies single entries of an ordinary folder into the store. What is there already is never replaced. */
export class Importer {
  private readonly block = Buffer.allocUnsafe(BLOCK_BYTES)
  private readonly zeros = Buffer.alloc(BLOCK_BYTES)
  /** The draft being filled, so that one left by a crash can be discarded. */
  private readonly drafts: Table<number>

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'localContent' | 'author' | 'editor'>,
    private readonly localObjects: LocalObjects,
  ) {
    this.drafts = replica.database.table('adoption draft')
    this.discardDraft()
  }

  async folder(parent: Row, found: Found): Promise<Row> {
    const existing = this.candidates(parent, found, 'folder')[0]
    if (existing) return existing
    const extended = await this.withOpen(found, (file) => userAttributesOf(file.fd, found))
    const touch = { mtime: clampMtime(found.stats.mtimeNs) }
    return this.replica.database.transact(() => this.create('folder', parent, found, { touch }, extended, {}))
  }

  /** Copies anything but a folder. `again` says that it was copied before and has changed. `done` runs in the transaction that adds the file. */
  async file(parent: Row, found: Found, again: boolean, done: () => void): Promise<void> {
    const { stats, shortPath } = found
    const add = (
      kind: Kind,
      content: Content,
      extended: ExtendedAttributes,
      local: LocalOnly,
      target?: string,
    ): void => {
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
      await this.withOpen(found, async (file) => {
        const extended = await userAttributesOf(file.fd, found)
        await this.copy(file, parent, (content) => add('file', content, extended, {}))
      })
      return
    }
    const target = stats.isSymbolicLink() ? await readlink(bytesOf(shortPath), 'latin1') : undefined
    const special = { type: Number(stats.mode) & TYPE_BITS, rdev: Number(stats.rdev) }
    this.replica.database.transact(() =>
      target === undefined ? add('file', EMPTY, [], { special }) : add('symlink', EMPTY, [], {}, target),
    )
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

  private async withOpen<Result>(
    { shortPath }: Found,
    use: (file: FileHandle) => Promise<Result>,
  ): Promise<Result> {
    const file = await open(
      bytesOf(shortPath),
      constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK,
    )
    try {
      return await use(file)
    } finally {
      await file.close()
    }
  }

  private async copy(file: FileHandle, { store }: Row, done: (content: Content) => void): Promise<void> {
    const { database, contents } = this.replica
    const draft = database.transact(() => {
      const created = contents.createDraft(EMPTY)
      this.drafts.put('', created.id)
      return created
    })
    try {
      for (let offset = 0; ;) {
        const { bytesRead } = await file.read(this.block, 0, BLOCK_BYTES, offset)
        if (bytesRead === 0) break
        const data = this.block.subarray(0, bytesRead)
        database.transact(() =>
          data.equals(this.zeros) ? draft.truncate(offset + bytesRead) : draft.write(offset, data),
        )
        offset += bytesRead
      }
      await draft.seal(store, () => Promise.reject(new Error('a new file has nothing to fetch')), done)
    } finally {
      this.discardDraft()
    }
    await database.backpressure()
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
