import type { DiskSpace } from '../db/disk.js'
import type { Name } from '../model/ids.js'

export function locationKey({ parent, name }: Location): string {
  return `${String(parent)}/${name}`
}

/**
 * What the kernel calls an inode. A file's node stands for one version and the writes made to it here. A version from
 * another device gets a new node with the same inode number, and handles on the old node keep the old bytes.
 * So a node's bytes change only through its own handles, and its pages may be cached for ever.
 */
export type NodeId = number
export type HandleId = number
export type Eventually<Value> = Value | Promise<Value>

export const ROOT_NODE: NodeId = 1
/**
 * Nodes from this id up belong to the `.bbfs` folder. Their entries change without notice, so the kernel must not cache
 * them.
 */
export const FIRST_UNCACHED_NODE: NodeId = 2 ** 51

/** The part of an open's flags that is O_RDONLY, O_WRONLY or O_RDWR. */
export const ACCESS_BITS = 3

export interface Attributes {
  readonly node: NodeId
  readonly inode: number
  /** Type and permission bits. */
  readonly mode: number
  readonly size: number
  readonly links: number
  readonly rdev: number
  /** Nanoseconds since 1970, signed. Also the access time. */
  readonly mtime: bigint
  readonly ctime: bigint
}

export interface AttributeChanges {
  readonly mode?: number
  readonly size?: number
  readonly mtime?: bigint | 'now'
}

export interface Listed {
  readonly name: Name
  readonly inode: number
  /** Type bits only. */
  readonly mode: number
}

export interface Location {
  readonly parent: NodeId
  readonly name: Name
}

/**
 * A change that did not come through the kernel, in a folder for which the kernel holds a node.
 * `node` is the node that the name led to, if the kernel holds one.
 */
export type Change =
  | { readonly type: 'added'; readonly at: Location; readonly folder: boolean }
  | { readonly type: 'removed'; readonly at: Location; readonly folder: boolean; readonly node?: NodeId }
  /** The name leads to other content now, as after an atomic save. */
  | { readonly type: 'replaced'; readonly at: Location; readonly node?: NodeId }
  /** The node lives on under another name. A side is missing where the kernel does not hold that folder. */
  | { readonly type: 'moved'; readonly from?: Location; readonly to?: Location; readonly folder: boolean }
  | { readonly type: 'attributes'; readonly node?: NodeId; readonly at?: Location }

/**
 * File operations on nodes. Failures are errors whose `code` names the errno.
 * Each result of lookup, make, symlink and create counts one reference to its node, until `forget`.
 */
export interface FileSystem {
  lookup(parent: NodeId, name: Name): Attributes | undefined
  forget(node: NodeId, references: number): void
  attributes(node: NodeId): Attributes
  setAttributes(node: NodeId, changes: AttributeChanges): Attributes
  readLink(node: NodeId): Buffer
  /** A folder, an empty file, a FIFO, a socket or a device node, by the type bits of `mode`. */
  make(parent: NodeId, name: Name, mode: number, rdev: number): Attributes
  symlink(parent: NodeId, name: Name, target: Buffer): Attributes
  create(
    parent: NodeId,
    name: Name,
    mode: number,
    flags: number,
  ): { attributes: Attributes; handle: HandleId }
  unlink(parent: NodeId, name: Name): void
  removeFolder(parent: NodeId, name: Name): void
  rename(from: Location, to: Location, options: { replace: boolean }): Eventually<void>
  /**
   * Something to wait for before a write or a truncation. A change that keeps bytes of the file needs all of them
   * here, and this rejects if no device has them. Before a file is emptied its last save must become a version,
   * since that is what stays if the rewrite fails.
   */
  beforeChanging(node: NodeId, how?: 'emptying'): Promise<void> | undefined
  /** Honours O_TRUNC. Fails with ESTALE for writing to a replaced node, so that the kernel looks again. */
  open(node: NodeId, flags: number): HandleId
  /** A result that needs no wait may lie in `scratch`. */
  read(handle: HandleId, offset: number, length: number, scratch?: Buffer): Eventually<Buffer>
  /** Does not keep `data`. */
  write(handle: HandleId, offset: number, data: Buffer): void
  release(handle: HandleId): void
  /** fsync, of a file or a folder. */
  sync(node: NodeId): Promise<void>
  /** Resolves once all writes so far would survive a power cut. Unlike `sync`, it does not mark the end of a save. */
  durable(): Promise<void>
  /** Something to wait for when a folder is opened, if its entries have to be fetched. */
  beforeListing?(node: NodeId): Promise<void> | undefined
  /** Lists a folder lazily, without `.` and `..`. An entry that exists throughout the listing comes exactly once. */
  list(node: NodeId): Iterator<Listed>
  /** The inode number of `..`. */
  parentInode(node: NodeId): number
  getExtended(node: NodeId, name: Name): Buffer
  listExtended(node: NodeId): Name[]
  /** An undefined value removes the attribute. */
  setExtended(node: NodeId, name: Name, value: Buffer | undefined, only?: 'create' | 'replace'): void
  space(): DiskSpace
  /** The names from the root to a folder, or undefined if it is no longer in the tree. */
  pathOf(node: NodeId): Name[] | undefined
  /** The listener may be called while an operation is being served. */
  onChange(listener: (change: Change) => void): void
  /** The listener is given names that have not changed, but that the kernel should forget so that we can free their nodes. */
  onEvict(listener: (at: Location) => void): void
  /** While this is a promise the tree is half-way through a large change, and requests must wait for it. */
  readonly busy: Promise<void> | undefined
}
