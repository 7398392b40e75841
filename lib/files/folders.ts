import { FileError } from '../base/errors.js'
import { EMPTY } from '../model/content.js'
import { isValidName, kindOf, MAX_NAME_BYTES, type Kind, type Name } from '../model/ids.js'
import { MAX_FOLDER_DEPTH } from '../model/limits.js'
import { MAX_LINK_BYTES } from '../model/records.js'
import type { Entry } from '../tree/entries.js'
import type { Uses } from '../tree/replica.js'
import { isFolder, type LocalOnly, type Row } from '../tree/rows.js'
import { ROOT_NODE, type Listed, type Location, type NodeId } from './file-system.js'
import { inodeOf, PERMISSION_BITS, TYPE_BITS, typeOf, TYPES, type Node } from './nodes.js'
import type { Vfs } from './vfs.js'

type Parts = Uses<'objects' | 'rows' | 'stores' | 'localContent' | 'entries' | 'editor'>

/** Finding, making and removing the entries of folders. */
export class Folders {
  constructor(
    private readonly replica: Parts,
    private readonly vfs: Pick<Vfs, 'nodes' | 'changes' | 'edits' | 'ignores' | 'localObjects' | 'saves'>,
  ) {}

  /** The row of a folder's node, or undefined once the folder has left the tree. */
  folderOf(id: NodeId): Row | undefined {
    const node = this.vfs.nodes.get(id)
    if (node.base) throw new FileError('ENOTDIR')
    const row = this.vfs.nodes.rowOf(node)
    return row && (id === ROOT_NODE || this.replica.objects.outer(row).slot) ? row : undefined
  }

  /** The row of a folder's node. Throws unless its entries may be changed. */
  writable(id: NodeId): Row {
    const folder = this.folderOf(id)
    if (!folder || this.replica.localContent.presenceOf(folder) === 'expelled') throw new FileError('ENOENT')
    if (!this.replica.stores.mayWrite(folder.store)) throw new FileError('EROFS')
    return folder
  }

  lookup(parent: NodeId, name: Name): Entry | undefined {
    if (name.length > MAX_NAME_BYTES) throw new FileError('ENAMETOOLONG')
    const folder = this.folderOf(parent)
    const entry = folder && this.replica.entries.find(folder, name)
    return entry?.row.presence === 'expelled' ? undefined : entry
  }

  existing({ parent, name }: Location): Entry {
    const entry = this.lookup(parent, name)
    if (!entry) throw new FileError('ENOENT')
    return entry
  }

  /** The entry at a name that is about to be used. The name of an expelled object is refused, although it does not show. */
  occupant(folder: Row, name: Name): Entry | undefined {
    if (!isValidName(name)) throw new FileError(name.length > MAX_NAME_BYTES ? 'ENAMETOOLONG' : 'EINVAL')
    const entry = this.replica.entries.find(folder, name)
    if (entry?.row.presence === 'expelled') throw new FileError('EPERM')
    return entry
  }

  /** Refuses to put a folder in one that is as deep as folders go. */
  checkDepth(parent: Row): void {
    if ([...this.replica.objects.lineage(parent)].length > MAX_FOLDER_DEPTH)
      throw new FileError('ENAMETOOLONG')
  }

  *list(id: NodeId): Generator<Listed> {
    const folder = this.folderOf(id)
    if (!folder || this.replica.localContent.presenceOf(folder) === 'expelled') return
    for (const entry of this.replica.entries.list(folder)) {
      if (entry.row.presence === 'expelled') continue
      yield { name: entry.name, inode: inodeOf(entry), mode: typeOf(entry.row) }
    }
  }

  /**
   * Everything but a folder starts as local-only, and is replicated after its grace period. With `opening`, a file gets
   * its draft at once, so it is not replicated while it is still empty.
   */
  make(at: Location, mode: number, details: { rdev?: number; target?: string; opening?: boolean }): Node {
    const { changes, ignores, nodes, edits, localObjects, saves } = this.vfs
    const { editor } = this.replica
    const type = mode & TYPE_BITS || TYPES.file
    const kind: Kind = type === TYPES.folder ? 'folder' : type === TYPES.symlink ? 'symlink' : 'file'
    if ((details.target?.length ?? 0) > MAX_LINK_BYTES) throw new FileError('ENAMETOOLONG')
    return changes.serve([at], () => {
      const folder = this.writable(at.parent)
      if (this.occupant(folder, at.name)) throw new FileError('EEXIST')
      if (kind === 'folder') this.checkDepth(folder)
      const special = type === TYPES[kind] ? undefined : { type, rdev: details.rdev ?? 0 }
      const ignored = !!special || ignores.covers(folder, at.name, kind === 'folder')
      const local: LocalOnly | undefined = ignored || kind !== 'folder' ? { special } : undefined
      const mtime = editor.now()
      const value = { content: EMPTY, mtime, target: details.target }
      const parts = kind === 'folder' ? { touch: { mtime } } : { body: { value, follows: [], whole: true } }
      const row = editor.create(kind, folder, at.name, { ...parts, mode: mode & PERMISSION_BITS }, { local })
      editor.touch(folder, !ignored)
      const node = nodes.of({ row })
      if (details.opening && node.base) edits.begin(node, row)
      else localObjects.consider(row)
      if (kind === 'file' && !ignored) saves.created(row)
      return node
    })
  }

  remove(at: Location, expected: 'folder' | 'file'): void {
    const { changes, ignores, saves } = this.vfs
    changes.serve([at], () => {
      const folder = this.writable(at.parent)
      const entry = this.existing(at)
      this.checkRemovable(entry, expected)
      const isReplicated = !entry.row.local || !ignores.covers(folder, at.name, expected === 'folder')
      if (entry.branch || !saves.deleteAside(entry.row)) this.removeEntry(entry)
      this.replica.editor.touch(folder, isReplicated)
    })
    changes.correct(at, undefined)
  }

  checkRemovable({ row }: Entry, expected: 'folder' | 'file'): void {
    const { objects } = this.replica
    const folder = isFolder(row)
    if (folder !== (expected === 'folder')) throw new FileError(folder ? 'EISDIR' : 'ENOTDIR')
    if (folder && objects.hasChildren(objects.inner(row))) throw new FileError('ENOTEMPTY')
    // A shared folder cannot be removed, just as a mountpoint cannot. The way out is `bbfs leave`.
    if (kindOf(row.id) === 'anchor') throw new FileError('EBUSY')
  }

  removeEntry(entry: Entry): void {
    const { nodes, edits, saves } = this.vfs
    const { editor, rows } = this.replica
    const { row, branch } = entry
    const seen = nodes.seenOf(row)
    edits.unlink(inodeOf(entry))
    if (branch) {
      editor.discardBranch(row, branch)
      return
    }
    saves.leaving(row, 'deleted')
    editor.remove(row, seen)
    if (row.local) rows.forgetInode(row.inode)
  }
}
