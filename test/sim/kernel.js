import { constants } from 'node:fs'
import { FIRST_UNCACHED_NODE } from '../../dist/files/file-system.js'

const { O_RDONLY, O_WRONLY, O_TRUNC, S_IFMT, S_IFDIR } = constants
const ROOT = 1

export const isFolder = ({ mode }) => (mode & S_IFMT) === S_IFDIR

function fail(code) {
  throw Object.assign(new Error(code), { code })
}

/** File operations by path. Like the real kernel, it caches every name until it is told of a change. */
export class Kernel {
  /** By `parent/name`: a node, or null for a name known to be absent. */
  #names = new Map()

  constructor(fs) {
    this.fs = fs
    fs.onChange(({ type, at, from, to }) => {
      if (type === 'attributes') return
      for (const place of [at, from, to]) if (place) this.#names.delete(`${place.parent}/${place.name}`)
    })
  }

  /** Cached names that no longer lead where a fresh lookup does. */
  staleNames(folder = ROOT, path = '') {
    return [...this.#names].flatMap(([key, node]) => {
      if (!key.startsWith(`${folder}/`)) return []
      const name = key.slice(key.indexOf('/') + 1)
      const fresh = this.fs.lookup(folder, name)
      if ((fresh?.node ?? null) !== node) return [path + name]
      return fresh && isFolder(fresh) ? this.staleNames(node, `${path}${name}/`) : []
    })
  }

  nodeOf(path) {
    return path
      .split('/')
      .filter(Boolean)
      .reduce((parent, name) => this.#lookup(parent, name) ?? fail('ENOENT'), ROOT)
  }

  stat(path) {
    const { parent, name } = this.#locate(path)
    const node = this.#lookup(parent, name)
    return node ? this.fs.attributes(node) : undefined
  }

  list(path = '') {
    const entries = this.fs.list(this.nodeOf(path))
    return Array.from({ [Symbol.iterator]: () => entries }, ({ name }) => name)
  }

  /** Every path, with its attributes. */
  walk(path = '') {
    return this.list(path).flatMap((name) => {
      const inner = path ? `${path}/${name}` : name
      const attributes = this.stat(inner)
      if (!attributes) throw new Error(`${inner} is listed and cannot be looked up`)
      return [{ path: inner, ...attributes }, ...(isFolder(attributes) ? this.walk(inner) : [])]
    })
  }

  mkdir(path) {
    const { parent, name } = this.#locate(path)
    this.#names.set(`${parent}/${name}`, this.fs.make(parent, name, S_IFDIR | 0o755, 0).node)
  }

  open(path, flags) {
    const { parent, name } = this.#locate(path)
    const node = this.#lookup(parent, name)
    if (node) return { node, handle: this.fs.open(node, flags) }
    const { attributes, handle } = this.fs.create(parent, name, 0o644, flags)
    this.#names.set(`${parent}/${name}`, attributes.node)
    return { node: attributes.node, handle }
  }

  write(path, data) {
    const { handle } = this.open(path, O_WRONLY | O_TRUNC)
    this.fs.write(handle, 0, Buffer.from(data))
    this.fs.release(handle)
  }

  async read(path) {
    const node = this.nodeOf(path)
    const handle = this.fs.open(node, O_RDONLY)
    try {
      return await this.fs.read(handle, 0, this.fs.attributes(node).size + 1)
    } finally {
      this.fs.release(handle)
    }
  }

  remove(path) {
    const { parent, name } = this.#locate(path)
    const folder = isFolder(this.stat(path) ?? fail('ENOENT'))
    this.#changing([[`${parent}/${name}`, null]], () =>
      folder ? this.fs.removeFolder(parent, name) : this.fs.unlink(parent, name),
    )
  }

  removeTree(path) {
    const inside = isFolder(this.stat(path) ?? fail('ENOENT')) ? this.list(path) : []
    for (const name of inside) this.removeTree(`${path}/${name}`)
    this.remove(path)
  }

  /** A promise only when the file system makes the caller wait. */
  rename(source, target) {
    const [from, to] = [this.#locate(source), this.#locate(target)]
    const node = this.nodeOf(source)
    if (node === this.#lookup(to.parent, to.name)) return undefined
    const [fromKey, toKey] = [from, to].map(({ parent, name }) => `${parent}/${name}`)
    const outcome = [
      [fromKey, null],
      [toKey, node],
    ]
    return this.#changing(outcome, () => this.fs.rename(from, to, { replace: true }))
  }

  /** The outcome is cached first: the kernel's locks apply a change told during a call after that call. */
  #changing(outcome, call) {
    for (const [key, node] of outcome) this.#names.set(key, node)
    const undo = (error) => {
      for (const [key] of outcome) this.#names.delete(key)
      throw error
    }
    try {
      return call()?.catch(undo)
    } catch (error) {
      return undo(error)
    }
  }

  #locate(path) {
    const cut = path.lastIndexOf('/')
    return { parent: this.nodeOf(path.slice(0, cut + 1)), name: path.slice(cut + 1) }
  }

  #lookup(parent, name) {
    const key = `${parent}/${name}`
    if (parent >= FIRST_UNCACHED_NODE) return this.fs.lookup(parent, name)?.node ?? null
    if (!this.#names.has(key)) this.#names.set(key, this.fs.lookup(parent, name)?.node ?? null)
    return this.#names.get(key)
  }
}
