import { must } from '../base/assert.js'
import { FileError } from '../base/errors.js'
import type { Draft } from '../content/draft.js'
import type { Ref } from '../log/keys.js'
import { bodyKey, modeOf, mtimeOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import { kindOf, sha256, type Kind, type Name, type StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import type { Entry } from '../tree/entries.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import { ROOT_NODE, type Attributes, type NodeId } from './file-system.js'

export const TYPE_BITS = 0o170000
export const PERMISSION_BITS = 0o7777
export const TYPES: Record<Kind, number> = {
  file: 0o100000,
  folder: 0o040000,
  anchor: 0o040000,
  symlink: 0o120000,
}
/** Extended attributes under this prefix are bbfs's own. They are not listed, so copying a file does not copy them. */
export const RESERVED = 'user.bbfs.'
const DEFAULT_MODES: Record<Kind, number> = { file: 0o644, folder: 0o755, anchor: 0o755, symlink: 0o777 }
const FOLDER_BYTES = 4096
/** Inode numbers of objects count up from 1; those of views are hashes above this. */
const FIRST_VIEW_INODE = 2 ** 48

/** The writes to a file that are not a version yet: a draft with the bytes, and what is needed to publish it. */
export interface Edit {
  readonly draft: Draft
  readonly mtime: bigint
  readonly ctime: number
  /** The store that has every chunk of the draft's base. */
  readonly store?: StoreNumber
  /**
   * The file's name at the last write, and whether it was local-only. If the file has gone by the time the draft is
   * published, these decide what the recovered file is called and whether it is replicated.
   */
  readonly name?: Name
  readonly local?: boolean
  readonly rewrite?: Rewrite
}

/** The state of a draft that began by emptying its file, and may not replace the file yet. */
export interface Rewrite {
  /** When it began, by the clock's `elapsed`. */
  readonly since: number
  /** A write that failed, and how far it would have reached. */
  readonly failure?: { readonly end: number; readonly error: unknown }
}

/**
 * Why no name leads to a node any more: the name has another version now, the user deleted the file, or the node
 * has the bytes of a rewrite that failed.
 */
export type Retirement = 'replaced' | 'unlinked' | 'abandoned'

interface BaseNode {
  readonly id: NodeId
  readonly inode: number
  /** The object that the node stood for at first. Saves and moves can change that, so it is only a hint for fetching. */
  readonly origin: Ref
  /** If the node is a view, which shows one branch of a conflict under a name of its own: the inode of the file. */
  readonly viewOf?: number
  /** How many lookups the kernel has yet to forget. */
  references: number
  handles: number
  /** How many of the handles may write. */
  writers: number
  /**
   * Why no name leads to the node any more. A retired node refuses writes, unless its file was deleted while open.
   * Those writes are dropped when its last handle closes.
   */
  readonly retired?: Retirement
  /** The last mode and mtime that were reported, for `fstat` once the node has no row. */
  mode: number
  mtime: bigint
}

/** A file, a symlink or a special file. */
export interface FileNode extends BaseNode {
  /** The version that the node reads, and that its writes descend from. */
  readonly base: SeenBody
  readonly edit?: Edit
}

interface FolderNode extends BaseNode {
  readonly base: undefined
  readonly edit?: undefined
}

export type Node = FileNode | FolderNode

/** The position of an object that the caller knows to be in the tree. */
export function slotOf(row: Row): Position {
  return must(row.slot, 'the object is in the tree')
}

export function inodeOf({ row, branch }: Pick<Entry, 'row' | 'branch'>): number {
  return branch
    ? FIRST_VIEW_INODE + parseInt(sha256(String(row.inode), branch.key).slice(0, 12), 16)
    : row.inode
}

export function typeOf(row: Row): number {
  return row.local?.special?.type ?? TYPES[kindOf(row.id)]
}

export function permissionsOf(row: Row): number {
  return modeOf(row.state) ?? DEFAULT_MODES[kindOf(row.id)]
}

export function modifiedOf(row: Row): bigint {
  return row.touched ?? mtimeOf(row.state, row.shown)
}

/** A node that a program is writing keeps its name and its bytes, whatever arrives. */
export function isBeingWritten(node: Node): boolean {
  return node.writers > 0 || node.edit !== undefined
}

/** The nodes that the kernel holds, and what each stands for now. */
export class Nodes {
  private readonly byId = new Map<NodeId, Node>()
  /** Oldest first. */
  readonly all: ReadonlyMap<NodeId, Node> = this.byId
  /**
   * The node that each inode's name leads to now. A node is taken out when it is retired, though the kernel may still
   * hold it.
   */
  private readonly current = new Map<number, Node>()
  private nextId = ROOT_NODE

  constructor(private readonly replica: Uses<'entries' | 'objects'>) {
    this.of({ row: replica.objects.rootFolder() }).references = Infinity
  }

  get(id: NodeId): Node {
    const node = this.byId.get(id)
    if (!node) throw new FileError('ESTALE')
    return node
  }

  byInode(inode: number): Node | undefined {
    return this.current.get(inode)
  }

  /** The node that an entry leads to. */
  of(entry: Pick<Entry, 'row' | 'branch'>): Node {
    const known = this.current.get(inodeOf(entry))
    return known && this.rowOf(known) ? known : this.add(this.nodeFor(entry))
  }

  /** Makes a node for an edit that an earlier run left. The edit of a deleted file has no `inode`. */
  recovered(saved: { inode?: number; failed?: boolean; base: SeenBody; edit: Edit }): FileNode {
    const { objects } = this.replica
    const { inode, failed, base, edit } = saved
    const row = inode === undefined || failed ? undefined : objects.byInode(inode)
    if (row) return this.add({ ...this.nodeFor({ row }), base, edit })
    const retired = inode === undefined ? 'unlinked' : failed ? 'abandoned' : 'replaced'
    return { ...this.nodeFor({ row: objects.rootFolder() }), inode: inode ?? 0, retired, base, edit }
  }

  private add<Added extends Node>(node: Added): Added {
    this.byId.set(node.id, node)
    this.current.set(node.inode, node)
    this.replica.database.onRollback(() => this.current.delete(node.inode) && this.byId.delete(node.id))
    return node
  }

  private nodeFor(entry: Pick<Entry, 'row' | 'branch'>): Node {
    const { row, branch } = entry
    return {
      id: this.nextId++,
      inode: inodeOf(entry),
      origin: { store: row.store, id: row.id },
      viewOf: branch && row.inode,
      references: 0,
      handles: 0,
      writers: 0,
      base: branch ? seenBodyOf(branch) : row.shown,
      edit: undefined,
      retired: undefined,
      mode: typeOf(row) | permissionsOf(row),
      mtime: 0n,
    }
  }

  /**
   * The object behind a node, or for a shared folder its store's root. If another version has taken the node's name,
   * or the object has gone, this retires the node and returns undefined.
   */
  rowOf(node: Node): Row | undefined {
    if (node.retired) return undefined
    const row = this.replica.objects.byInode(node.viewOf ?? node.inode)
    if (row && (!node.base || isBeingWritten(node) || this.stillShows(node, node.base, row)))
      return this.replica.objects.inner(row)
    this.retire(node, 'replaced')
    return undefined
  }

  /** The version of a file that programs see. While one is writing the file, they do not see what arrives meanwhile. */
  seenOf(row: Row): SeenBody | undefined {
    const node = this.current.get(row.inode)
    const base = node && isBeingWritten(node) ? node.base : undefined
    return base && !(row.shown && bodyKey(row.shown.body) === bodyKey(base.body)) ? base : row.shown
  }

  /** Changes a node as part of the current transaction, if there is one. */
  update(node: Node, changes: Partial<Pick<FileNode, 'base' | 'edit' | 'retired'>>): void {
    const { base, edit, retired } = node
    Object.assign(node, changes)
    this.replica.database.onRollback(() => Object.assign(node, { base, edit, retired }))
  }

  retire(node: Node, reason: Retirement): void {
    this.update(node, { retired: reason })
    if (this.current.get(node.inode) !== node) return
    this.current.delete(node.inode)
    this.replica.database.onRollback(() => this.current.set(node.inode, node))
  }

  forgetIfUnused(node: Node): void {
    if (node.references > 0 || node.handles > 0 || node.edit) return
    this.byId.delete(node.id)
    if (this.current.get(node.inode) === node) this.current.delete(node.inode)
  }

  attributes(node: Node): Attributes {
    const row = this.rowOf(node)
    const { base, edit } = node
    if (row) {
      node.mode = typeOf(row) | (permissionsOf(row) & (node.viewOf ? 0o555 : PERMISSION_BITS))
      node.mtime = base
        ? mtimeOf(row.state, node.viewOf ? base : (this.seenOf(row) ?? base))
        : modifiedOf(row)
    }
    const ctime = edit?.ctime ?? row?.ctime
    return {
      node: node.id,
      inode: node.inode,
      mode: node.mode,
      size: edit?.draft.size ?? (base ? (base.body.target?.length ?? base.body.content.size) : FOLDER_BYTES),
      links: row ? 1 : 0,
      rdev: row?.local?.special?.rdev ?? 0,
      mtime: edit?.mtime ?? node.mtime,
      ctime: ctime === undefined ? node.mtime : BigInt(Math.round(ctime * 1000)) * 1000n,
    }
  }

  private stillShows(node: Node, base: SeenBody, row: Row): boolean {
    const key = bodyKey(base.body)
    if (node.viewOf) return this.replica.entries.otherBranches(row).some((branch) => branch.key === key)
    if (row.inode !== node.inode || !row.shown || bodyKey(row.shown.body) !== key) return false
    if (row.shown !== base) this.update(node, { base: row.shown })
    return true
  }
}
