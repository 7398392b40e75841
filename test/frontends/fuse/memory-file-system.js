import { constants } from 'node:fs'
import { FileError } from '../../../dist/base/errors.js'

const { S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, O_TRUNC, O_WRONLY, O_RDWR } = constants
const now = () => BigInt(Date.now()) * 1_000_000n

/** The least that honours the FileSystem contract. */
export class MemoryFileSystem {
  nodes = new Map()
  handles = new Map()
  lastHandle = 0
  busy = undefined
  listener = () => undefined
  root = this.newNode(S_IFDIR | 0o755)

  newNode(mode, data = Buffer.alloc(0)) {
    const id = this.nodes.size + 1
    const node = { id, inode: id, mode, data, size: data.length, rdev: 0, mtime: now(), references: 0 }
    node.extended = new Map()
    if ((mode & S_IFMT) === S_IFDIR) node.children = new Map()
    this.nodes.set(id, node)
    return node
  }

  attach(parent, name, node) {
    const folder = this.nodes.get(parent)
    if (folder.children.has(name)) throw new FileError('EEXIST')
    folder.children.set(name, Object.assign(node, { parent, name }))
    folder.mtime = now()
    return node
  }

  detach(parent, name) {
    const folder = this.nodes.get(parent)
    const node = folder.children.get(name)
    if (!node) throw new FileError('ENOENT')
    folder.children.delete(name)
    folder.mtime = now()
    node.parent = undefined
    return node
  }

  reference(node) {
    node.references++
    return this.attributes(node.id)
  }

  resize(node, size) {
    if (size > node.data.length) node.data = Buffer.concat([node.data], Math.max(size, node.data.length * 2))
    if (size < node.size) node.data.fill(0, size, node.size)
    node.size = size
  }

  lookup(parent, name) {
    const node = this.nodes.get(parent).children.get(name)
    return node && this.reference(node)
  }

  forget(id, references) {
    this.nodes.get(id).references -= references
  }

  attributes(id) {
    const { inode, mode, size, rdev, mtime, parent } = this.nodes.get(id)
    return { node: id, inode, mode, size, rdev, mtime, ctime: mtime, links: parent || id === 1 ? 1 : 0 }
  }

  setAttributes(id, { mode, size, mtime }) {
    const node = this.nodes.get(id)
    if (mode !== undefined) node.mode = (node.mode & S_IFMT) | mode
    if (size !== undefined) this.resize(node, size)
    if (mtime !== undefined) node.mtime = mtime === 'now' ? now() : mtime
    return this.attributes(id)
  }

  readLink(id) {
    return this.nodes.get(id).data
  }

  make(parent, name, mode, rdev) {
    return this.reference(this.attach(parent, name, Object.assign(this.newNode(mode), { rdev })))
  }

  symlink(parent, name, target) {
    return this.reference(this.attach(parent, name, this.newNode(S_IFLNK | 0o777, target)))
  }

  create(parent, name, mode, flags) {
    const attributes = this.make(parent, name, S_IFREG | mode, 0)
    return { attributes, handle: this.open(attributes.node, flags) }
  }

  unlink(parent, name) {
    this.detach(parent, name)
  }

  removeFolder(parent, name) {
    if (this.nodes.get(parent).children.get(name)?.children.size) throw new FileError('ENOTEMPTY')
    this.detach(parent, name)
  }

  rename(from, to, { replace }) {
    if (this.nodes.get(to.parent).children.has(to.name)) {
      if (!replace) throw new FileError('EEXIST')
      this.detach(to.parent, to.name)
    }
    this.attach(to.parent, to.name, this.detach(from.parent, from.name))
  }

  open(id, flags) {
    const node = this.nodes.get(id)
    if (!node.parent && flags & (O_WRONLY | O_RDWR)) throw new FileError('ESTALE')
    if (flags & O_TRUNC) this.resize(node, 0)
    this.handles.set(++this.lastHandle, node)
    return this.lastHandle
  }

  read(handle, offset, length) {
    const { data, size } = this.handles.get(handle)
    return data.subarray(offset, Math.min(offset + length, size))
  }

  write(handle, offset, data) {
    const node = this.handles.get(handle)
    this.resize(node, Math.max(node.size, offset + data.length))
    data.copy(node.data, offset)
    node.mtime = now()
  }

  release(handle) {
    this.handles.delete(handle)
  }

  sync() {
    return Promise.resolve()
  }

  durable() {
    return Promise.resolve()
  }

  *list(id) {
    for (const [name, { inode, mode }] of this.nodes.get(id).children)
      yield { name, inode, mode: mode & S_IFMT }
  }

  parentInode(id) {
    return this.nodes.get(id).parent ?? 1
  }

  getExtended(id, name) {
    const value = this.nodes.get(id).extended.get(name)
    if (!value) throw new FileError('ENODATA')
    return value
  }

  listExtended(id) {
    return [...this.nodes.get(id).extended.keys()]
  }

  setExtended(id, name, value, only) {
    const { extended } = this.nodes.get(id)
    if (only === 'create' && extended.has(name)) throw new FileError('EEXIST')
    if (only === 'replace' && !extended.has(name)) throw new FileError('ENODATA')
    if (value) extended.set(name, value)
    else extended.delete(name)
  }

  space() {
    return { totalBytes: 2 ** 50, freeBytes: 2 ** 49 }
  }

  pathOf(id) {
    if (id === 1) return []
    const { parent, name } = this.nodes.get(id)
    const above = parent && this.pathOf(parent)
    return above && [...above, name]
  }

  onEvict() {}

  beforeChanging() {}

  onChange(listener) {
    this.listener = listener
  }
}
