import { constants } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { FileError } from '../../base/errors.js'
import {
  FIRST_UNCACHED_NODE,
  ROOT_NODE,
  type Attributes,
  type FileSystem,
  type HandleId,
  type Listed,
  type NodeId,
} from '../../files/file-system.js'
import { permissionsOf, TYPES } from '../../files/nodes.js'
import { keyOf } from '../../log/keys.js'
import { branchesOf } from '../../model/branches.js'
import { extensionOf } from '../../model/clashes.js'
import { cutName, kindOf, MAX_NAME_BYTES, nameFromText, sha256, type Name } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { authorOf, type Version } from '../../model/register.js'
import { versionLabel } from '../../model/version-vector.js'
import type { Fetcher } from '../../sync/collector/collector.js'
import { deletedIn, deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import type { HistoryQuery } from './history-query.js'
import { deletedBranches, emigratedFolders, objectsAt, walk } from './past.js'

interface ArchivedFile {
  readonly row: Row
  readonly version: Version<Body>
}

/** The entries of one folder of the archive, by name. Null stands for a subfolder. */
type Listing = Map<Name, ArchivedFile | null>

interface ArchiveNode {
  readonly id: NodeId
  readonly key: string
  readonly path: readonly Name[]
  readonly file: ArchivedFile | null
  references: number
}

const AREAS = ['conflicts', 'history', 'trash'] as Name[]
/** The name of an empty folder that is listed in place of versions which have not been fetched. */
const UNLISTED = 'older versions need another device online' as Name
const ARCHIVE = '.bbfs' as Name
const FIRST_HANDLE = 2 ** 40
const FIRST_INODE = 2 ** 50
const CACHED_LISTINGS = 64

/** Adds the read-only `.bbfs` folder to a file system's root. It can be looked up and is never listed. */
export function withArchive(
  inner: FileSystem,
  replica: Uses<'identity' | 'objects' | 'feed' | 'history' | 'unlisted' | 'entries'>,
  fetcher: Fetcher,
  query: Pick<HistoryQuery, 'fetchFor' | 'listed'>,
): FileSystem {
  const tree = new ArchiveTree(replica)
  const nodes = new Map<NodeId, ArchiveNode>()
  const byKey = new Map<string, ArchiveNode>()
  const handles = new Map<HandleId, ArchivedFile>()
  // A program that lists a folder then looks up each name in it. Without this cache each lookup would list it again.
  const listings = new LRUCache<string, Listing>({ max: CACHED_LISTINGS })
  let [nextNode, nextHandle] = [FIRST_UNCACHED_NODE, FIRST_HANDLE]
  replica.feed.on(() => listings.size > 0 && listings.clear())
  for (const signal of [replica.history.pruned, query.listed]) signal.on(() => listings.clear())

  const archived = (id: NodeId): boolean => id >= FIRST_UNCACHED_NODE
  const keyFor = (path: readonly Name[], file: ArchivedFile | null): string =>
    `${path.join('/')}\0${file?.version.dot ?? ''}`
  const inodeFor = (key: string): number => FIRST_INODE + parseInt(sha256(key).slice(0, 12), 16)
  const typeFor = (file: ArchivedFile | null): number => TYPES[file ? kindOf(file.row.id) : 'folder']

  function get(id: NodeId): ArchiveNode {
    const node = nodes.get(id)
    if (!node) throw new FileError('ESTALE')
    return node
  }

  function listingOf({ path }: ArchiveNode): Listing {
    const listing = listings.get(path.join('/')) ?? tree.listingAt(path)
    listings.set(path.join('/'), listing)
    return listing
  }

  function attributes({ id, key, file }: ArchiveNode): Attributes {
    const body = file?.version.value
    const mtime = body?.mtime ?? inner.attributes(ROOT_NODE).mtime
    // Writes are refused whatever the mode says. The write bits stay, so that a copy of the file can be edited.
    const mode = typeFor(file) | (file ? permissionsOf(file.row) & 0o777 : 0o700)
    const size = body?.target?.length ?? body?.content.size ?? 0
    return { node: id, inode: inodeFor(key), mode, size, links: 1, rdev: 0, mtime, ctime: mtime }
  }

  function reference(path: readonly Name[], file: ArchivedFile | null): Attributes {
    const key = keyFor(path, file)
    const node = byKey.get(key) ?? { id: nextNode++, key, path, file, references: 0 }
    node.references++
    nodes.set(node.id, node)
    byKey.set(key, node)
    return attributes(node)
  }

  function* list(node: ArchiveNode): Generator<Listed> {
    for (const [name, file] of listingOf(node))
      yield { name, inode: inodeFor(keyFor([...node.path, name], file)), mode: typeFor(file) }
  }

  function lookup(parent: NodeId, name: Name): Attributes | undefined {
    if (!archived(parent))
      return (
        inner.lookup(parent, name) ??
        (parent === ROOT_NODE && name === ARCHIVE ? reference([], null) : undefined)
      )
    const file = listingOf(get(parent)).get(name)
    return file === undefined ? undefined : reference([...get(parent).path, name], file)
  }

  function forget(id: NodeId, references: number): void {
    if (!archived(id)) return inner.forget(id, references)
    const node = get(id)
    if ((node.references -= references) > 0) return
    nodes.delete(id)
    byKey.delete(node.key)
  }

  function open(id: NodeId, flags: number): HandleId {
    if (!archived(id)) return inner.open(id, flags)
    const { file } = get(id)
    if (!file) throw new FileError('EISDIR')
    if (flags & (constants.O_WRONLY | constants.O_RDWR | constants.O_TRUNC)) throw new FileError('EROFS')
    handles.set(nextHandle, file)
    return nextHandle++
  }

  /** Refuses a change inside the archive, or to its name unless the user has a real file of that name. */
  function writable(id: NodeId, name?: Name): FileSystem {
    const isArchiveName = id === ROOT_NODE && name === ARCHIVE && !replica.entries.along([name])[0]
    if (archived(id) || isArchiveName) throw new FileError('EROFS')
    return inner
  }

  return {
    lookup,
    forget,
    open,
    attributes: (id) => (archived(id) ? attributes(get(id)) : inner.attributes(id)),
    readLink: (id) =>
      archived(id) ? Buffer.from(get(id).file?.version.value.target ?? '', 'latin1') : inner.readLink(id),
    beforeListing(id) {
      if (!archived(id)) return undefined
      const [area, ...path] = get(id).path
      return query.fetchFor(area === 'history' ? objectsAt(replica, path) : [])
    },
    list: (id) => (archived(id) ? list(get(id)) : inner.list(id)),
    read(handle, offset, length, scratch) {
      const file = handles.get(handle)
      if (!file) return inner.read(handle, offset, length, scratch)
      return replica.contents.read(file.version.value.content, offset, length, fetcher(file.row))
    },
    beforeChanging: (id, how) => (archived(id) ? undefined : inner.beforeChanging(id, how)),
    release: (handle) => (handles.delete(handle) ? undefined : inner.release(handle)),
    sync: (id) => (archived(id) ? Promise.resolve() : inner.sync(id)),
    durable: () => inner.durable(),
    parentInode(id) {
      if (!archived(id)) return inner.parentInode(id)
      const { path } = get(id)
      return path.length > 0 ? inodeFor(keyFor(path.slice(0, -1), null)) : inner.attributes(ROOT_NODE).inode
    },
    getExtended(id, name) {
      if (archived(id)) throw new FileError('ENODATA')
      return inner.getExtended(id, name)
    },
    listExtended: (id) => (archived(id) ? [] : inner.listExtended(id)),
    pathOf: (id) => (archived(id) ? undefined : inner.pathOf(id)),
    write: (handle, offset, data) => inner.write(handle, offset, data),
    setAttributes: (id, changes) => writable(id).setAttributes(id, changes),
    setExtended: (id, name, value, only) => writable(id).setExtended(id, name, value, only),
    make: (parent, name, mode, rdev) => writable(parent, name).make(parent, name, mode, rdev),
    symlink: (parent, name, target) => writable(parent, name).symlink(parent, name, target),
    create: (parent, name, mode, flags) => writable(parent, name).create(parent, name, mode, flags),
    unlink: (parent, name) => writable(parent, name).unlink(parent, name),
    removeFolder: (parent, name) => writable(parent, name).removeFolder(parent, name),
    rename(from, to, options) {
      writable(from.parent, from.name)
      return writable(to.parent, to.name).rename(from, to, options)
    },
    space: () => inner.space(),
    onChange: (listener) => inner.onChange(listener),
    onEvict: (listener) => inner.onEvict(listener),
    get busy() {
      return inner.busy
    },
  }
}

/** What the `.bbfs` folder holds, as a function of the path. */
class ArchiveTree {
  private withTrash: { readonly revision: number; readonly keys: Set<string> } | undefined

  constructor(private readonly replica: Uses<'identity' | 'objects' | 'history' | 'unlisted' | 'entries'>) {}

  listingAt([area, ...path]: readonly Name[]): Listing {
    if (area === undefined) return new Map(AREAS.map((name) => [name, null]))
    const { rows, folders } = walk(this.replica, path)
    const files = rows.filter((row) => !isFolder(row) && !row.local)
    const name = path.at(-1) ?? ''
    if (area === 'trash') return this.trash(folders)
    if (area === 'conflicts')
      return new Map([...this.conflicts(path), ...this.versions(files.slice(0, 1), name, 'branches')])
    const listing: Listing = new Map([...this.history(folders), ...this.versions(files, name, 'all')])
    return files.some((row) => this.replica.unlisted.hidesVersionsOf(row))
      ? listing.set(UNLISTED, null)
      : listing
  }

  private *history(folders: Row[]): Generator<[Name, null]> {
    const { entries, objects } = this.replica
    for (const folder of folders) {
      for (const { name, row, branch } of entries.list(objects.inner(folder)))
        if (!branch && !row.local) yield [name, null]
      for (const row of [...deletedIn(this.replica, folder), ...emigratedFolders(this.replica, folder)])
        yield [entries.knownName(row), null]
    }
  }

  private *conflicts(path: readonly Name[]): Generator<[Name, null]> {
    const { entries, objects } = this.replica
    for (const row of objects.conflicted()) {
      const whole = entries.pathOf(row) ?? []
      const next = whole[path.length]
      if (next && path.every((name, depth) => whole[depth] === name)) yield [next, null]
    }
  }

  /** Where several things were deleted at one path, the trash shows the latest. The history area has them all. */
  private trash(folders: Row[]): Listing {
    const { entries, objects } = this.replica
    const listing: Listing = new Map()
    const withTrash = this.foldersWithTrash()
    for (const folder of folders) {
      for (const row of deletedIn(this.replica, folder)) {
        const name = entries.knownName(row)
        const version = deletedBranches(this.replica, row)[0]?.version
        if (!listing.has(name)) listing.set(name, version ? { row, version } : null)
      }
      for (const { name, row } of entries.list(objects.inner(folder)))
        if (withTrash.has(keyOf(row))) listing.set(name, null)
      for (const row of emigratedFolders(this.replica, folder))
        if (withTrash.has(keyOf(row))) listing.set(entries.knownName(row), null)
    }
    return listing
  }

  /** The folders that have something deleted beneath them. */
  private foldersWithTrash(): Set<string> {
    const { history, objects } = this.replica
    if (this.withTrash?.revision === history.trashRevision) return this.withTrash.keys
    const keys = new Set<string>()
    for (const row of history.trashed()) {
      let above = deletionOf(this.replica, row) && objects.parentOf(row)
      for (; above && !keys.has(keyOf(above)); above = objects.parentOf(above)) keys.add(keyOf(above))
    }
    this.withTrash = { revision: history.trashRevision, keys }
    return keys
  }

  private *versions(files: Row[], name: string, which: 'all' | 'branches'): Generator<[Name, ArchivedFile]> {
    for (const row of files) {
      const branches = branchesOf(row.state).map(({ version }) => ({ row, version }))
      const versions =
        which === 'all' ? this.replica.history.acrossStores(row) : branches.length > 1 ? branches : []
      for (const file of versions) yield [this.nameFor(file.version, name), file]
    }
  }

  /** A version's name sorts by time, and keeps the file's extension so that the right program opens it. */
  private nameFor(version: Version<Body>, name: string): Name {
    const { time, dot } = version
    const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000)
    const when = Number.isNaN(local.getTime())
      ? ''
      : local.toISOString().slice(0, -5).replace('T', ' ').replaceAll(':', '.')
    const who = this.replica.identity.nameOf(authorOf(version)).replaceAll('/', '-')
    return cutName(nameFromText(`${when} ${who} ${versionLabel(dot)}`) + extensionOf(name), MAX_NAME_BYTES)
  }
}
