import { FileError } from '../base/errors.js'
import type { DiskSpace } from '../db/disk.js'
import type { Name } from '../model/ids.js'
import type { Collector } from '../sync/collector/collector.js'
import type { Replica } from '../tree/replica.js'
import { AtomicSave } from './atomic-save.js'
import { BaseFetcher } from './base-fetcher.js'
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
import { KernelChanges } from './kernel-changes.js'
import { LocalObjects } from './local-objects.js'
import { Metadata, type ComputedAttribute } from './metadata.js'
import { NodeBudget } from './node-budget.js'
import { Nodes, PERMISSION_BITS, TYPES, type Node } from './nodes.js'
import { OpenFiles, type ReadCache } from './open-files.js'
import { Publisher } from './publisher.js'
import { Renamer } from './renamer.js'
import { SaveDetector } from './save-detector.js'
import { SubtreeMover } from './subtree-mover.js'
import { VersionWriter } from './version-writer.js'

export interface VfsOptions {
  readonly collector: Pick<Collector, 'fetcher' | 'fetchWhole' | 'fetchContent'>
  readonly cache: ReadCache
  readonly computedAttribute: ComputedAttribute
  readonly space: () => DiskSpace
}

/**
 * Wires the parts of the file system together, and hands each operation to the part that does it.
 *
 * This is the way of one `write()`:
 * 1. `BaseFetcher` makes sure that the version being changed is here whole (`beforeChanging`).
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
  readonly edits: Edits
  readonly versionWriter: VersionWriter
  readonly publisher: Publisher
  readonly files: OpenFiles
  readonly localObjects: LocalObjects
  readonly mover: SubtreeMover
  private readonly ignores: Ignores
  readonly changes: KernelChanges
  private readonly budget: NodeBudget
  private readonly folders: Folders
  readonly renamer: Renamer
  private readonly metadata: Metadata

  constructor(
    private readonly replica: Replica,
    private readonly options: VfsOptions,
  ) {
    const nodes = (this.nodes = new Nodes(replica))
    const changes = (this.changes = new KernelChanges(replica, nodes))
    this.budget = new NodeBudget(nodes, changes)
    const { collector, cache, computedAttribute } = options
    const edits = (this.edits = new Edits(replica, nodes))
    const ignores = (this.ignores = new Ignores(replica))
    const atomicSave = new AtomicSave(replica, nodes, edits)
    const local = (this.localObjects = new LocalObjects(replica, nodes, changes, ignores, atomicSave))
    const saves = new SaveDetector(replica, atomicSave, local, nodes)
    this.versionWriter = new VersionWriter(replica, nodes, edits, local, saves, collector)
    const publisher = (this.publisher = new Publisher(replica, nodes, changes, edits, this.versionWriter))
    const mover = (this.mover = new SubtreeMover(replica, local, changes))
    const folders = (this.folders = new Folders(replica, nodes, changes, edits, ignores, local, saves))
    this.renamer = new Renamer(
      replica,
      nodes,
      changes,
      edits,
      publisher,
      folders,
      ignores,
      local,
      saves,
      mover,
      collector,
    )
    const bases = new BaseFetcher(replica, nodes, edits, publisher, collector)
    this.files = new OpenFiles(replica, nodes, edits, publisher, bases, collector, cache)
    this.metadata = new Metadata(replica, nodes, changes, edits, computedAttribute)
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

  /** Puts every change so far into a commit, except for rewrites that are still open. */
  publish(): Promise<void> {
    return this.commit({ open: true })
  }

  /** Like `publish`, but leaves files that are being written as they are. It is for commands that only read. */
  catchUp(): Promise<void> {
    return this.commit({ open: false })
  }

  private async commit(which: { open: boolean }): Promise<void> {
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
      this.publisher.newFiles.settle(node)
      this.files.truncate(node, size)
    }
    if (mode !== undefined) this.metadata.setMode(node, mode)
    if (mtime !== undefined)
      this.metadata.setModified(node, mtime === 'now' ? this.replica.editor.now() : mtime)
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
    this.publisher.newFiles.settleAll()
    return this.renamer.rename(from, to, options.replace)
  }

  beforeChanging(id: NodeId, how?: 'emptying'): Promise<void> | undefined {
    const node = this.nodes.get(id)
    if (how) this.publisher.newFiles.settle(node)
    return (how ? this.publisher.finishSave(node) : this.files.fetchBase(node))?.then(() => this.busy)
  }

  open(id: NodeId, flags: number): HandleId {
    const node = this.nodes.get(id)
    this.publisher.newFiles.settle(node)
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

  sync(id: NodeId): Promise<void> {
    return this.files.sync(this.nodes.get(id))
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
    return this.metadata.getExtended(this.nodes.get(id), name)
  }

  listExtended(id: NodeId): Name[] {
    return this.nodes.extended(this.nodes.get(id)).map(({ name }) => name)
  }

  setExtended(id: NodeId, name: Name, value: Buffer | undefined, only?: 'create' | 'replace'): void {
    this.metadata.setExtended(this.nodes.get(id), name, value, only)
  }

  space(): DiskSpace {
    return this.options.space()
  }

  pathOf(id: NodeId): Name[] | undefined {
    const folder = this.nodes.has(id) ? this.folders.folderOf(id) : undefined
    return folder && this.replica.entries.pathOf(folder)
  }

  onChange(listener: (change: Change) => void): void {
    this.changes.changed.on(listener)
  }

  onEvict(listener: (at: Location) => void): void {
    this.budget.evicted.on(listener)
  }

  /** Gives a node to the kernel, which holds it until `forget`. */
  private reference(node: Node): Attributes {
    this.budget.check()
    const attributes = this.nodes.attributes(node)
    node.references++
    return attributes
  }
}
