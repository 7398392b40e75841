import assert from 'node:assert/strict'
import { createCipheriv, createHash } from 'node:crypto'
import realFs from 'node:fs/promises'
import { dirname, join } from 'node:path'

const MAX_ITEMS = 40
const MAX_FILE_BYTES = 400_000
/** The largest is enough for a peer to take it in on other threads. */
const MOST_WRITTEN = [3000, 3000, 3000, 3000, 120_000, 600_000]
const PAGE_BYTES = 4096
const EMPTY = Buffer.alloc(0)

const isWithin = (path, top) => path === top || path.startsWith(`${top}/`)

function outline(tree) {
  const describe = (bytes) => `${bytes.length} ${createHash('md5').update(bytes).digest('hex')}`
  return Object.fromEntries([...tree].map(([path, bytes]) => [path, bytes ? describe(bytes) : 'folder']))
}

function same(one, other) {
  const agrees = ([path, bytes]) => (bytes ? other.get(path)?.equals(bytes) : other.get(path) === null)
  return one.size === other.size && [...one].every(agrees)
}

function resized(bytes, size) {
  return Buffer.concat([bytes], size)
}

/** Random file operations beneath some folders, one at a time, and what they must have left there. */
export class Workload {
  done = 0
  /** By path: a file's bytes, or null for a folder. */
  #tree = new Map()
  /** What the operation that never returned may have left instead. */
  #doubts = () => []
  #tops
  #random
  #fs
  #names = 0

  constructor(tops, random, fs = realFs) {
    this.#fs = fs
    this.#tops = tops
    this.#random = random
  }

  async step(root) {
    const fs = this.#fs
    const at = (path) => join(root, path)
    const paths = [...this.#tree.keys()]
    const file = this.#pick(paths.filter((path) => this.#tree.get(path)))
    const folders = [...this.#tops, ...paths.filter((path) => !this.#tree.get(path))]
    const fresh = `${this.#pick(folders.filter((path) => path.length < 40))}/n${++this.#names}`
    const choice = paths.length > MAX_ITEMS ? 9 : this.#random.below(10)
    if (choice === 0) return this.#perform(this.#with(fresh, null), () => fs.mkdir(at(fresh)))
    if (choice < 3 || paths.length === 0) return this.#edit(at, fresh, 'wx')
    if (choice < 5 && file) return this.#edit(at, file, choice === 3 ? 'w' : 'r+')
    if (choice === 5 && file) {
      const saved = `${dirname(file)}/n${++this.#names}`
      await this.#edit(at, saved, 'wx')
      return this.#rename(at, saved, file)
    }
    const path = this.#pick(paths)
    if (choice < 9) return isWithin(fresh, path) ? undefined : this.#rename(at, path, fresh)
    const leaf = paths
      .filter((other) => isWithin(other, path))
      .sort()
      .at(-1)
    const remove = this.#tree.get(leaf) ? fs.unlink : fs.rmdir
    return this.#perform(this.#with(leaf, undefined), () => remove(at(leaf)))
  }

  /** Throws unless every operation that returned shows under `root`. */
  async check(root, fs = this.#fs) {
    const found = new Map()
    const folders = [...this.#tops]
    for (const folder of folders) {
      for (const entry of await fs.readdir(join(root, folder), { withFileTypes: true })) {
        const path = `${folder}/${entry.name}`
        found.set(path, entry.isDirectory() ? null : await fs.readFile(join(root, path)))
        if (entry.isDirectory()) folders.push(path)
      }
    }
    if (![this.#tree, ...this.#doubts()].some((tree) => same(tree, found)))
      assert.deepEqual(outline(found), outline(this.#tree))
    this.#tree = found
    this.#doubts = () => []
  }

  async #edit(at, path, flags) {
    const opened = this.#with(path, flags === 'r+' ? this.#tree.get(path) : EMPTY)
    const file = await this.#perform(opened, () => this.#fs.open(at(path), flags))
    try {
      for (let writes = 1 + this.#random.below(3); writes > 0; writes--) await this.#write(file, path)
      const size = this.#random.below(MAX_FILE_BYTES / 4)
      if (this.#random.below(6) === 0)
        await this.#perform(this.#with(path, resized(this.#tree.get(path), size)), () => file.truncate(size))
      if (this.#random.below(6) === 0) await file.sync()
    } finally {
      await file.close()
    }
  }

  /** The kernel may hand a write over in parts, cut at pages. */
  #write(file, path) {
    const before = this.#tree.get(path)
    const offset = this.#random.below(2)
      ? Math.min(before.length, MAX_FILE_BYTES)
      : this.#random.below(before.length + 1)
    const length = 1 + this.#random.below(this.#random.pick(MOST_WRITTEN))
    const data = createCipheriv('aes-128-ctr', this.#random.bytes(16), Buffer.alloc(16)).update(
      Buffer.alloc(length),
    )
    const upTo = (end) => {
      const bytes = resized(before, Math.max(before.length, end))
      data.copy(bytes, offset, 0, end - offset)
      return this.#with(path, bytes)
    }
    function* parts() {
      for (let end = offset - (offset % PAGE_BYTES) + PAGE_BYTES; end < offset + length; end += PAGE_BYTES)
        yield upTo(end)
    }
    const write = async () => assert.equal((await file.write(data, 0, length, offset)).bytesWritten, length)
    return this.#perform(upTo(offset + length), write, parts)
  }

  #rename(at, from, to) {
    const moved = [...this.#with(to, undefined)].map(([path, bytes]) => [
      isWithin(path, from) ? to + path.slice(from.length) : path,
      bytes,
    ])
    return this.#perform(new Map(moved), () => this.#fs.rename(at(from), at(to)))
  }

  async #perform(after, operation, parts = () => []) {
    this.#doubts = () => [after, ...parts()]
    const result = await operation()
    this.#tree = after
    this.#doubts = () => []
    this.done++
    return result
  }

  #with(path, value) {
    const tree = new Map(this.#tree)
    if (value === undefined) tree.delete(path)
    else tree.set(path, value)
    return tree
  }

  #pick(items) {
    return items.length > 0 ? items[this.#random.below(items.length)] : undefined
  }
}
