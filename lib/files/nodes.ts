import { FileError } from '../base/errors.js'
import type { Draft } from '../content/content-store.js'
import type { Ref } from '../log/keys.js'
import { bodyKey, extendedOf, modeOf, mtimeOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import { kindOf, sha256, type Kind, type Name, type StoreNumber } from '../model/ids.js'
import type { ExtendedAttributes } from '../model/object.js'
import type { Entry } from '../tree/entries.js'
import type { Replica } from '../tree/replica.js'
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
const DEFAULT_MODES: Record<Kind, number> = { file: 0o644, folder: 0o755, anchor: 0o755, symlink: 0o777 }
const FOLDER_BYTES = 4096
/** Inode numbers of objects count up from 1; those of views are hashes above this. */
const FIRST_VIEW_INODE = 2 ** 48

/** Writes that are not a version yet. */
export interface Edit {
  readonly draft: Draft
  readonly mtime: bigint
  readonly ctime: number
  /** The store that has every chunk of the draft's base. */
  readonly store?: StoreNumber
  /** What the file was last called, and whether it was local-only, in case it has gone when the draft is published. */
  readonly name?: Name
  readonly local?: boolean
  readonly rewrite?: Rewrite
}

/** Marks a draft that began by emptying its file, until it may replace the file. */
export interface Rewrite {
  /** By the clock's `elapsed`. */
  readonly since: number
  /** A write that failed, and how far it would have reached. */
  readonly failure?: { readonly end: number; readonly error: unknown }
}

/**
 * Why no name leads to a node any more: the name has another version now, the user deleted the file, or the node
 * has the bytes of a rewrite that failed.
 */
export type Retirement = 'replaced' | 'unlinked' | 'abandoned'

export interface Node {
  readonly id: NodeId
  readonly inode: number
  readonly kind: Kind
  /** The object that it stood for at first: a hint for fetching, since saves and moves can change it. */
  readonly origin: Ref
  /** For a view of a conflict branch: the inode of the file. */
  readonly viewOf?: number
  references: number
  handles: number
  writers: number
  /** The version that it reads, and that its writes descend from. */
  readonly base?: SeenBody
  readonly edit?: Edit
  /** Only an unlinked node still takes writes, and they go nowhere. */
  readonly retired?: Retirement
  /** What is needed to describe it once it is retired. */
  mode: number
  mtime: bigint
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
  private readonly current = new Map<number, Node>()
  private nextId = ROOT_NODE

  constructor(private readonly replica: Replica) {
    this.of({ row: replica.objects.rootFolder() }).references = Infinity
  }

  get(id: NodeId): Node {
    const node = this.byId.get(id)
    if (!node) throw new FileError('ESTALE')
    return node
  }

  get count(): number {
    return this.byId.size
  }

  /** Oldest first. */
  all(): Iterator<Node> {
    return this.byId.values()
  }

  has(id: NodeId): boolean {
    return this.byId.has(id)
  }

  byInode(inode: number): Node | undefined {
    return this.current.get(inode)
  }

  /** The node that an entry leads to. */
  of(entry: Pick<Entry, 'row' | 'branch'>): Node {
    const known = this.current.get(inodeOf(entry))
    return known && this.rowOf(known) ? known : this.add(entry)
  }

  /** A node of its own for a draft that an earlier run left. A deleted file's draft has no `inode`. */
  recovered(inode: number | undefined, failed = false): Node {
    const { objects } = this.replica
    const row = inode === undefined || failed ? undefined : objects.byInode(inode)
    if (row) return this.add({ row })
    const retired = inode === undefined ? 'unlinked' : failed ? 'abandoned' : 'replaced'
    return { ...this.nodeFor({ row: objects.rootFolder() }), inode: inode ?? 0, kind: 'file', retired }
  }

  private add(entry: Pick<Entry, 'row' | 'branch'>): Node {
    const node = this.nodeFor(entry)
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
      kind: kindOf(row.id),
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

  /** The object behind a node; for a shared folder, its store's root. A node whose bytes no name gives any more is retired here, and has none. */
  rowOf(node: Node): Row | undefined {
    if (node.retired) return undefined
    const row = this.replica.objects.byInode(node.viewOf ?? node.inode)
    if (row && (!node.base || isBeingWritten(node) || this.stillShows(node, node.base, row)))
      return this.replica.objects.inner(row)
    this.retire(node, 'replaced')
    return undefined
  }

  /** What programs see of a file. While one is writing it, that is not what has arrived meanwhile. */
  seenOf(row: Row): SeenBody | undefined {
    const node = this.current.get(row.inode)
    const base = node && isBeingWritten(node) ? node.base : undefined
    return base && !(row.shown && bodyKey(row.shown.body) === bodyKey(base.body)) ? base : row.shown
  }

  /** Changes a node as part of the current transaction, if there is one. */
  update(node: Node, changes: Partial<Pick<Node, 'base' | 'edit' | 'retired'>>): void {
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

  /** Forgets a node once nothing refers to it. */
  forgetIfUnused(node: Node): void {
    if (node.references > 0 || node.handles > 0 || node.edit) return
    this.byId.delete(node.id)
    if (this.current.get(node.inode) === node) this.current.delete(node.inode)
  }

  /** Attributes for the kernel to keep. */
  share(node: Node): Attributes {
    const attributes = this.attributes(node)
    node.references++
    return attributes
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

  extended(node: Node): ExtendedAttributes {
    return extendedOf(this.rowOf(node)?.state ?? {})
  }

  private stillShows(node: Node, base: SeenBody, row: Row): boolean {
    const key = bodyKey(base.body)
    if (node.viewOf) return this.replica.entries.otherBranches(row).some((branch) => branch.key === key)
    if (row.inode !== node.inode || !row.shown || bodyKey(row.shown.body) !== key) return false
    if (row.shown !== base) this.update(node, { base: row.shown })
    return true
  }
}
