import { decodeChanges } from '../../dist/db/changes.js'
import { MemoryBackend } from '../../dist/db/memory-backend.js'
import { sortedMap } from '../../dist/db/sorted-map.js'

const NEVER = () => new Promise(() => {})

function diskError(code) {
  return Object.assign(new Error(`${code} on the memory disk`), { code })
}

class MemoryFile {
  buffer = Buffer.alloc(0)
  size = 0
  syncedSize = 0
  /** Ranges written in the background that no fsync has covered, wherever they lie. */
  late = new Set()

  /** The file's bytes themselves, for a test to damage. */
  get bytes() {
    return this.buffer.subarray(0, this.size)
  }

  append(data) {
    if (this.size + data.length > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.size + data.length, 2 * this.buffer.length))
      this.buffer.copy(larger, 0, 0, this.size)
      this.buffer = larger
    }
    this.size += data.copy(this.buffer, this.size)
  }

  /** Of the unsynced tail, keeps any length, with any parts of it zeroed or scrambled. */
  tear(below) {
    const within = () => this.syncedSize + below(this.size - this.syncedSize + 1)
    if (below(2)) this.size = below(2) ? this.syncedSize : within()
    for (let holes = below(3); holes > 0; holes--) {
      const [a, b] = [within(), within()]
      this.buffer.fill(below(2) ? 0 : below(256), Math.min(a, b), Math.max(a, b))
    }
    for (const { start, end } of this.late) if (below(2)) this.buffer.fill(0, start, end)
    this.late.clear()
    this.syncedSize = this.size
  }
}

/** A disk for tests and simulations. It uses no timer and no I/O. */
export class MemoryDisk {
  /** By name. */
  files = new Map()
  entries = sortedMap()
  /** May be changed at any time. */
  totalBytes
  /** Bytes taken by other programs. */
  foreignBytes = 0
  /**
   * Called before each operation with its kind (append, read, create, remove, fsync, commit) and the file's
   * name. It may throw to fail the operation, or call `crash` or `losePower`.
   */
  onOperation = () => {}

  #syncedFiles = new Map()
  #latency
  #boots = 0
  #process = 0
  #uncommitted
  /** What the keys in `entries` that have a flipped bit read as. */
  #flippedKeys = new Map()

  /** `latency` gives a promise for the time that one fsync takes. */
  constructor({ totalBytes = 2 ** 40, latency = () => Promise.resolve() } = {}) {
    this.totalBytes = totalBytes
    this.#latency = latency
  }

  /** The process dies. What it wrote stays; its calls throw from now on, and its waits never end. */
  crash() {
    this.#process++
    this.#uncommitted = undefined
  }

  /** `random(n)` gives n bytes, as in an Environment. */
  losePower(random) {
    const below = (limit) => random(4).readUInt32LE() % limit
    if (this.#uncommitted && below(2)) this.#commit()
    this.crash()
    this.#boots++
    for (const name of new Set([...this.files.keys(), ...this.#syncedFiles.keys()])) {
      const file = (below(2) ? this.files : this.#syncedFiles).get(name)
      if (file) this.files.set(name, file)
      else this.files.delete(name)
      file?.tear(below)
    }
    this.#syncedFiles = new Map(this.files)
  }

  /**
   * Flips a bit of an entry in the database, counting from the start of its key on through its value. As in a
   * B-tree on a disk, an entry with a damaged key keeps its place.
   */
  flipBit(key, bit) {
    const bytes = Buffer.concat([
      Buffer.from(this.#flippedKeys.get(key) ?? key, 'latin1'),
      this.entries.get(key),
    ])
    bytes[(bit >> 3) % bytes.length] ^= 1 << (bit & 7)
    this.entries.set(key, bytes.subarray(key.length))
    const flipped = bytes.toString('latin1', 0, key.length)
    if (flipped === key) this.#flippedKeys.delete(key)
    else this.#flippedKeys.set(key, flipped)
  }

  /** As a backup or a virtual machine's snapshot of the disk would have it. */
  copy() {
    const copy = new MemoryDisk({ totalBytes: this.totalBytes, latency: this.#latency })
    const directory = copy.attach()
    for (const [name, { bytes }] of this.files) {
      const file = directory.create(name)
      file.append(bytes)
      file.fsyncSync()
    }
    directory.fsyncSync()
    for (const [key, value] of this.entries.entries()) copy.entries.set(key, value)
    copy.#boots = this.#boots
    copy.#flippedKeys = new Map(this.#flippedKeys)
    return copy
  }

  get freeBytes() {
    let free = this.totalBytes - this.foreignBytes
    for (const file of this.files.values()) free -= file.size
    return Math.max(0, free)
  }

  attach() {
    const attached = this.#process
    const alive = () => attached === this.#process
    const check = () => {
      if (!alive()) throw new Error('This process has died')
    }
    const operate = (kind, name) => {
      check()
      this.onOperation(kind, name)
      check()
    }
    const later = async (kind, name, finish) => {
      if (alive()) await this.#latency()
      if (alive()) this.onOperation(kind, name)
      return alive() ? finish() : NEVER()
    }
    const owner = { alive, check, operate, later }
    let listings = 0
    let syncedListing = 0
    const listingFsync = () => {
      const [files, listing] = [new Map(this.files), ++listings]
      return () => {
        if (listing > syncedListing) [this.#syncedFiles, syncedListing] = [files, listing]
      }
    }
    return {
      label: 'the memory disk',
      bootId: `boot ${this.#boots}`,
      list: () => [...this.files.keys()],
      create: (name) => {
        operate('create', name)
        if (this.files.has(name)) throw diskError('EEXIST')
        this.files.set(name, new MemoryFile())
        return this.#open(name, owner)
      },
      open: (name) => this.#open(name, owner),
      sizeOf: (name) => this.files.get(name)?.size ?? 0,
      remove: (name) => {
        operate('remove', name)
        this.files.delete(name)
      },
      fsync: () => later('fsync', '.', listingFsync()),
      fsyncSync: () => {
        operate('fsync', '.')
        listingFsync()()
      },
      space: () => ({ totalBytes: this.totalBytes, freeBytes: this.freeBytes }),
      openBackend: () => this.#backend(owner),
      rebuildBackend: (fill) => {
        const fresh = new MemoryBackend()
        fill(fresh)
        operate('commit', 'database')
        this.#uncommitted = undefined
        this.entries.clear()
        this.#flippedKeys.clear()
        for (const [key, value] of fresh.range('', '\u0100')) this.entries.set(key, Buffer.from(value))
        return this.#backend(owner)
      },
    }
  }

  #open(name, { operate, later }) {
    const file = this.files.get(name)
    if (!file) throw diskError('ENOENT')
    const fsyncTo = (size) => {
      const covered = [...file.late]
      return () => {
        file.syncedSize = Math.max(file.syncedSize, size)
        for (const range of covered) file.late.delete(range)
      }
    }
    return {
      get size() {
        return file.size
      },
      append: (data) => {
        operate('append', name)
        if (data.length > this.freeBytes) throw diskError('ENOSPC')
        file.append(data)
      },
      appendInBackground: (parts) => {
        const [start, data] = [file.size, Buffer.concat(parts)]
        const fits = data.length <= this.freeBytes
        file.append(Buffer.alloc(data.length))
        return later('append', name, () => {
          if (!fits) throw diskError('ENOSPC')
          file.late.add({ start, end: start + data.copy(file.buffer, start) })
        })
      },
      read: (target, position) => {
        operate('read', name)
        return position < file.size ? file.buffer.copy(target, 0, position, file.size) : 0
      },
      fsync: () => later('fsync', name, fsyncTo(file.size)),
      fsyncSync: () => {
        operate('fsync', name)
        fsyncTo(file.size)()
      },
      close: () => {},
    }
  }

  #backend({ alive, check, operate, later }) {
    const { entries } = this
    const shown = (entry) =>
      this.#flippedKeys.has(entry?.[0]) ? [this.#flippedKeys.get(entry[0]), entry[1]] : entry
    return {
      get: (key) => {
        check()
        return this.#flippedKeys.has(key) ? undefined : entries.get(key)
      },
      before: (key) => {
        check()
        return shown(entries.nextLowerPair(key))
      },
      *range(from, to) {
        check()
        for (const entry of entries.entries(from)) {
          if (entry[0] >= to) return
          yield shown(entry)
        }
      },
      write: async (batch) => {
        if (!alive()) return NEVER()
        if (this.freeBytes === 0) throw diskError('ENOSPC')
        this.#uncommitted = batch
        try {
          await later('commit', 'database', () => this.#commit())
        } finally {
          if (alive()) this.#uncommitted = undefined
        }
      },
      writeSync: (batch) => {
        operate('commit', 'database')
        if (this.freeBytes === 0) throw diskError('ENOSPC')
        this.#commit()
        this.#uncommitted = batch
        this.#commit()
      },
      close: () => Promise.resolve(),
    }
  }

  #commit() {
    for (const { key, value } of this.#uncommitted ? decodeChanges(this.#uncommitted) : []) {
      this.#flippedKeys.delete(key)
      if (value) this.entries.set(key, Buffer.from(value))
      else this.entries.delete(key)
    }
    this.#uncommitted = undefined
  }
}
