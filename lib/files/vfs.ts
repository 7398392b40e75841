import { FileError } from '../base/errors.js'
import type { DiskSpace } from '../db/disk.js'
import { extendedOf } from '../model/branches.js'
import type { Name } from '../model/ids.js'
import { clampMtime, extendedBytes, MAX_EXTENDED_BYTES, MAX_EXTENDED_COUNT } from '../model/limits.js'
import type { Collector } from '../sync/collector/collector.js'
import type { Changes } from '../tree/author.js'
import type { Replica } from '../tree/replica.js'
import { amended, type Row } from '../tree/rows.js'
import { Edits } from './edits.js'
import type {
  AttributeChanges,
  Attributes,
  Change,
  Eventually,
  FileSystem,
  HandleId,
  Listed,
  Location,
  NodeId,
} from './file-system.js'
import { Folders } from './folders.js'
import { Ignores } from './ignores.js'
import { KernelChanges, NodeBudget } from './kernel-changes.js'
import { LocalObjects } from './local-objects.js'
import { modifiedOf, Nodes, PERMISSION_BITS, permissionsOf, RESERVED, TYPES, type Node } from './nodes.js'
import { OpenFiles, type ReadCache } from './open-files.js'
import { Publisher } from './publisher.js'
import { Renamer } from './renamer.js'
import { AtomicSave, SaveDetector } from './saves.js'
import { SubtreeMover } from './subtree-mover.js'
import { VersionWriter } from './version-writer.js'

export interface VfsOptions {
  readonly collector: Pick<Collector, 'fetcher' | 'fetchWhole' | 'fetchContent'>
  readonly cache: ReadCache
  /** Gives the value of the attribute `RESERVED` + `name`, if there is one of that name. */
  readonly computedAttribute: (row: Row, name: string) => string | undefined
  readonly space: () => DiskSpace
}

/**
 * Wires the parts of the file system together. It sets attributes itself, and hands other operations to a part.
 *
 * This is the way of one `write()`:
 * 1. `OpenFiles.fetchBase` makes sure that the version being changed is here whole (`beforeChanging`).
 * 2. `OpenFiles.write` checks the request, and `Edits.change` puts the bytes in the file's draft. The write is answered.
 * 3. `Publisher` picks the moment to publish the draft: on close, after fsync, or by a timer.
 * 4. `VersionWriter.seal` cuts the draft into chunks, and `writeVersion` makes them the file's next version.
 * 5. A new file is local-only until `LocalObjects` replicates it. For any other, `Author.write` has put the version in
 *    the outbox, whose signer makes it a commit that peers can fetch.
 *
 * A draft is dropped only if its user deleted the file. Otherwise it becomes a version or a recovered file.
 */
export class Vfs implements FileSystem {
  readonly nodes: Nodes
  readonly changes: KernelChanges
  readonly edits: Edits
  readonly ignores: Ignores
  readonly localObjects: LocalObjects
  readonly saves: SaveDetector
  readonly versionWriter: VersionWriter
  readonly publisher: Publisher
  readonly mover: SubtreeMover
  readonly folders: Folders
  readonly renamer: Renamer
  readonly files: OpenFiles
  private readonly budget: NodeBudget

  constructor(
    private readonly replica: Replica,
    private readonly options: VfsOptions,
  ) {
    const { collector, cache } = options
    this.nodes = new Nodes(replica)
    this.changes = new KernelChanges(replica, this.nodes)
    this.budget = new NodeBudget(this.nodes, this.changes)
    this.edits = new Edits(replica, this.nodes)
    this.ignores = new Ignores(replica)
    const atomicSave = new AtomicSave(replica, this.nodes, this.edits)
    this.localObjects = new LocalObjects(replica, this.nodes, this.changes, this.ignores, atomicSave)
    this.saves = new SaveDetector(replica, atomicSave, this.localObjects, this.nodes)
    this.versionWriter = new VersionWriter(replica, this, collector)
    this.publisher = new Publisher(replica, this)
    this.mover = new SubtreeMover(replica, this.localObjects, this.changes)
    this.folders = new Folders(replica, this)
    this.renamer = new Renamer(replica, this, collector)
    this.files = new OpenFiles(replica, this.nodes, this.edits, this.publisher, collector, cache)
  }

  /**
   * Finishes what an earlier run left half done. Call before serving. The end of a run counts as closing every file,
   * because the kernel reports a close only after the program has been told that it succeeded.
   */
  async recover(): Promise<void> {
    this.edits.recover()
    for (const node of this.edits.pending) this.publisher.publishIn(node, 0)
    await this.mover.finish()?.catch(() => undefined)
  }

  /** Like `publish`, but leaves files that are being written as they are. It is for commands that only read. */
  catchUp(): Promise<void> {
    return this.publish({ open: false })
  }

  /** Puts every change so far into a commit, except for rewrites that are still open. */
  async publish(which = { open: true }): Promise<void> {
    await this.busy
    await this.publisher.publishAll(which)
    if (which.open) this.ignores.endLingering()
    await this.localObjects.job.drain()
    await this.replica.nameConflicts.job.drain()
    await this.replica.outbox.signer.drain()
  }

  get busy(): Promise<void> | undefined {
    return this.mover.busy
  }

  lookup(parent: NodeId, name: Name): Attributes | undefined {
    const entry = this.folders.lookup(parent, name)
    return entry && this.reference(this.nodes.of(entry))
  }

  forget(id: NodeId, references: number): void {
    const node = this.nodes.get(id)
    node.references -= references
    this.nodes.forgetIfUnused(node)
  }

  attributes(id: NodeId): Attributes {
    return this.nodes.attributes(this.nodes.get(id))
  }

  setAttributes(id: NodeId, { mode, size, mtime }: AttributeChanges): Attributes {
    const node = this.nodes.get(id)
    if (size !== undefined) {
      this.publisher.settle(node)
      this.files.truncate(node, size)
    }
    if (mode !== undefined) this.setMode(node, mode)
    if (mtime !== undefined) this.setModified(node, mtime === 'now' ? this.replica.editor.now() : mtime)
    return this.nodes.attributes(node)
  }

  readLink(id: NodeId): Buffer {
    const target = this.nodes.get(id).base?.body.target
    if (target === undefined) throw new FileError('EINVAL')
    return Buffer.from(target, 'latin1')
  }

  make(parent: NodeId, name: Name, mode: number, rdev: number): Attributes {
    return this.reference(this.folders.make({ parent, name }, mode, { rdev }))
  }

  symlink(parent: NodeId, name: Name, target: Buffer): Attributes {
    if (target.length === 0) throw new FileError('ENOENT')
    const details = { target: target.toString('latin1') }
    return this.reference(this.folders.make({ parent, name }, TYPES.symlink | 0o777, details))
  }

  create(parent: NodeId, name: Name, mode: number): { attributes: Attributes; handle: HandleId } {
    const node = this.folders.make({ parent, name }, TYPES.file | (mode & PERMISSION_BITS), { opening: true })
    return { attributes: this.reference(node), handle: this.files.openNew(node) }
  }

  unlink(parent: NodeId, name: Name): void {
    this.folders.remove({ parent, name }, 'file')
  }

  removeFolder(parent: NodeId, name: Name): void {
    this.folders.remove({ parent, name }, 'folder')
  }

  rename(from: Location, to: Location, options: { replace: boolean }): Eventually<void> {
    this.publisher.settleAll()
    return this.renamer.rename(from, to, options.replace)
  }

  beforeChanging(id: NodeId, how?: 'emptying'): Promise<void> | undefined {
    const node = this.nodes.get(id)
    if (how) this.publisher.settle(node)
    return (how ? this.publisher.finishSave(node) : this.files.fetchBase(node))?.then(() => this.busy)
  }

  open(id: NodeId, flags: number): HandleId {
    const node = this.nodes.get(id)
    this.publisher.settle(node)
    return this.files.open(node, flags)
  }

  read(handle: HandleId, offset: number, length: number, scratch?: Buffer): Eventually<Buffer> {
    return this.files.read(handle, offset, length, scratch)
  }

  write(handle: HandleId, offset: number, data: Buffer): void {
    this.files.write(handle, offset, data)
  }

  release(handle: HandleId): void {
    this.files.release(handle)
  }

  async sync(id: NodeId): Promise<void> {
    this.publisher.synced(this.nodes.get(id))
    return this.durable()
  }

  durable(): Promise<void> {
    return this.replica.database.durable()
  }

  list(id: NodeId): Iterator<Listed> {
    return this.folders.list(id)
  }

  parentInode(id: NodeId): number {
    const node = this.nodes.get(id)
    const row = this.nodes.rowOf(node)
    const { objects } = this.replica
    const parent = row && objects.parentOf(objects.outer(row))
    return parent ? objects.outer(parent).inode : node.inode
  }

  getExtended(id: NodeId, name: Name): Buffer {
    const row = this.nodes.rowOf(this.nodes.get(id))
    const reserved = name.startsWith(RESERVED) ? name.slice(RESERVED.length) : undefined
    const value = row && reserved !== undefined ? this.options.computedAttribute(row, reserved) : undefined
    if (value !== undefined) return Buffer.from(value)
    const found = extendedOf(row?.state ?? {}).find((attribute) => attribute.name === name)
    if (!found) throw new FileError('ENODATA')
    return Buffer.from(found.value, 'latin1')
  }

  listExtended(id: NodeId): Name[] {
    return extendedOf(this.nodes.rowOf(this.nodes.get(id))?.state ?? {}).map(({ name }) => name)
  }

  setExtended(id: NodeId, name: Name, value: Buffer | undefined, only?: 'create' | 'replace'): void {
    const node = this.nodes.get(id)
    if (name.startsWith(RESERVED)) throw new FileError('EPERM')
    if (!/^user\../s.test(name)) throw new FileError(name === 'user.' ? 'EINVAL' : 'EOPNOTSUPP')
    const row = this.changeable(node)
    if (!row) throw new FileError('ENOENT')
    const present = extendedOf(row.state)
    const extended = present.filter((attribute) => attribute.name !== name)
    const exists = extended.length < present.length
    if (exists && only === 'create') throw new FileError('EEXIST')
    if (!exists && (only === 'replace' || !value)) throw new FileError('ENODATA')
    if (value) extended.push({ name, value: value.toString('latin1') })
    if (value && (extended.length > MAX_EXTENDED_COUNT || extendedBytes(extended) > MAX_EXTENDED_BYTES))
      throw new FileError('ENOSPC')
    this.writeAttributes(row, { extended })
  }

  space(): DiskSpace {
    return this.options.space()
  }

  pathOf(id: NodeId): Name[] | undefined {
    const folder = this.nodes.all.has(id) ? this.folders.folderOf(id) : undefined
    return folder && this.replica.entries.pathOf(folder)
  }

  onChange(listener: (change: Change) => void): void {
    this.changes.changed.on(listener)
  }

  onEvict(listener: (at: Location) => void): void {
    this.budget.evicted.on(listener)
  }

  private setMode(node: Node, mode: number): void {
    const row = this.changeable(node)
    const permissions = mode & PERMISSION_BITS
    if (!row) node.mode = (node.mode & ~PERMISSION_BITS) | permissions
    else if (permissions !== permissionsOf(row)) this.writeAttributes(row, { mode: permissions })
  }

  private setModified(node: Node, requested: bigint): void {
    const mtime = clampMtime(requested)
    const row = this.changeable(node)
    const { edit } = node
    if (edit) this.replica.database.transact(() => this.edits.set(node, row, { ...edit, mtime }))
    else if (!row) node.mtime = mtime
    else if (row.touched !== undefined || mtime !== modifiedOf(row)) {
      this.writeAttributes(row, { touch: { mtime, of: this.nodes.seenOf(row)?.dots.at(-1) } })
    }
  }

  /** Throws unless the node's attributes may be changed. Returns its row, or undefined if only open handles still use it. */
  private changeable(node: Node): Row | undefined {
    const row = this.nodes.rowOf(node)
    if (node.retired && node.retired !== 'unlinked' && node.handles === 0) throw new FileError('ESTALE')
    if (node.viewOf && row) throw new FileError('EACCES')
    if (row && !this.replica.stores.mayWrite(row.store)) throw new FileError('EROFS')
    return row
  }

  private writeAttributes(row: Row, changes: Changes): void {
    const { author, env } = this.replica
    this.changes.serve([], () => author.write(amended(row, { ctime: env.clock.now() }), changes))
  }

  /** Gives a node to the kernel, which holds it until `forget`. */
  private reference(node: Node): Attributes {
    this.budget.check()
    const attributes = this.nodes.attributes(node)
    node.references++
    return attributes
  }
}
