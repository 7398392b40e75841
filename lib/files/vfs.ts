import { FileError } from '../base/errors.js'
import type { DiskSpace } from '../db/disk.js'
import type { Ref } from '../log/keys.js'
import type { Content } from '../model/content.js'
import type { Name } from '../model/ids.js'
import { lackingBranches } from '../tree/holding.js'
import type { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import { AtomicSave } from './atomic-save.js'
import { BaseFetcher } from './base-fetcher.js'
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
import { Metadata } from './metadata.js'
import { NodeBudget } from './node-budget.js'
import { Nodes, PERMISSION_BITS, TYPES, type Node } from './nodes.js'
import { OpenFiles, type FetchSpace } from './open-files.js'
import { Publisher, type Fetcher } from './publisher.js'
import { Renamer } from './renamer.js'
import { SaveDetector } from './save-detector.js'
import { SubtreeMover } from './subtree-mover.js'

const FETCH_STEP = 64

export interface VfsOptions {
  readonly fetcher: Fetcher
  readonly cache: FetchSpace
  readonly fetchWhole: (row: Row, branchKey?: string) => Promise<void>
  readonly fetchContent: (ref: Ref, content: Content) => Promise<void>
  readonly space: () => DiskSpace
}

/** Wires the parts of the file system together and hands each operation to the one that does it. */
export class Vfs implements FileSystem {
  readonly nodes: Nodes
  readonly publisher: Publisher
  readonly files: OpenFiles
  readonly localObjects: LocalObjects
  readonly mover: SubtreeMover
  readonly ignores: Ignores
  readonly changes: KernelChanges
  private readonly budget: NodeBudget
  private readonly folders: Folders
  private readonly renamer: Renamer
  readonly metadata: Metadata

  constructor(
    private readonly replica: Replica,
    private readonly options: VfsOptions,
  ) {
    const nodes = (this.nodes = new Nodes(replica))
    const changes = (this.changes = new KernelChanges(replica, nodes))
    this.budget = new NodeBudget(nodes, changes)
    const publisher = (this.publisher = new Publisher(replica, nodes, options.fetcher))
    const ignores = (this.ignores = new Ignores(replica))
    const atomicSave = new AtomicSave(replica, nodes, publisher)
    const localObjects = (this.localObjects = new LocalObjects(
      replica,
      nodes,
      changes,
      ignores,
      atomicSave,
      publisher,
    ))
    const saves = new SaveDetector(replica, atomicSave, localObjects, nodes)
    const mover = (this.mover = new SubtreeMover(replica, localObjects, changes))
    const folders = (this.folders = new Folders(
      replica,
      nodes,
      changes,
      publisher,
      ignores,
      localObjects,
      saves,
    ))
    this.renamer = new Renamer(
      replica,
      nodes,
      changes,
      publisher,
      folders,
      ignores,
      localObjects,
      saves,
      mover,
      (top) => this.fetchBeneath(top),
      (row, { key }) => options.fetchWhole(row, key),
    )
    const bases = new BaseFetcher(replica, nodes, publisher, options.fetchContent)
    this.files = new OpenFiles(replica, nodes, publisher, bases, options.fetcher, options.cache)
    this.metadata = new Metadata(replica, nodes, changes, publisher)
    publisher.published.on((row) => saves.written(row))
    publisher.finished.on((node) => changes.catchUp(node))
    publisher.abandoned.on((node) => changes.replaced(node))
  }

  /** Finishes what an earlier run left half done. Call before serving. */
  async recover(): Promise<void> {
    this.publisher.recover()
    await this.mover.finish()?.catch(() => undefined)
  }

  /** Puts every change so far into a commit, but for rewrites that are still open. */
  publish(): Promise<void> {
    return this.commit({ open: true })
  }

  /** For a question: waits for what is about to be published anyway. Files that are being written stay as they are. */
  catchUp(): Promise<void> {
    return this.commit({ open: false })
  }

  private async commit(which: { open: boolean }): Promise<void> {
    await this.busy
    await this.publisher.publishAll(which)
    if (which.open) this.ignores.letGo()
    await this.localObjects.job.drain()
    await this.replica.nameConflicts.job.drain()
    await this.replica.outbox.signer.drain()
  }

  /** Brings every file beneath a folder here whole, or rejects. */
  async fetchBeneath(top: Row): Promise<void> {
    const fetching: Promise<void>[] = []
    let steps = 0
    for (const row of this.replica.objects.subtree(top)) {
      if (lackingBranches(row).length > 0) fetching.push(this.options.fetchWhole(row))
      if (++steps % FETCH_STEP > 0) continue
      await Promise.all([...fetching.splice(0), this.replica.env.clock.pause()])
    }
    await Promise.all(fetching)
  }

  get busy(): Promise<void> | undefined {
    return this.mover.busy
  }

  lookup(parent: NodeId, name: Name): Attributes | undefined {
    const entry = this.folders.lookup(parent, name)
    return entry && this.share(this.nodes.of(entry))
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
    return this.share(this.folders.make({ parent, name }, mode, { rdev }))
  }

  symlink(parent: NodeId, name: Name, target: Buffer): Attributes {
    if (target.length === 0) throw new FileError('ENOENT')
    const details = { target: target.toString('latin1') }
    return this.share(this.folders.make({ parent, name }, TYPES.symlink | 0o777, details))
  }

  create(parent: NodeId, name: Name, mode: number): { attributes: Attributes; handle: HandleId } {
    const node = this.folders.make({ parent, name }, TYPES.file | (mode & PERMISSION_BITS), { opening: true })
    return { attributes: this.share(node), handle: this.files.openNew(node) }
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
    const node: Node = this.nodes.get(id)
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

  private share(node: Node): Attributes {
    this.budget.check()
    return this.nodes.share(node)
  }
}
