import { Random } from './random.js'

/** Sizes up to this are written by several devices on purpose, and are not followed. */
export const COMMON_SIZES = 3
const LARGE_BYTES = 150_000

const contents = new Map()

/** The bytes of a file that is written whole with this size. */
export function contentOf(size) {
  if (size > LARGE_BYTES) return Buffer.concat([contentOf(LARGE_BYTES), contentOf(size - LARGE_BYTES)])
  if (!contents.has(size)) contents.set(size, new Random(`content ${size}`).bytes(size))
  return contents.get(size)
}

export const isLarge = (size) => size > LARGE_BYTES

/** A file's bytes after one acknowledged write. */
class Version {
  /** Whether this version, or one made from it, must be in some device's tree at the end. */
  owed = false
  /** Whether a user knowingly deleted or replaced it. */
  givenUp = false
  /** Whether a bit of it was flipped on some disk. */
  rotted = false
  /** Whether its only copy was on a machine that has been reverted. */
  reverted = false
  /** If its author's copy was reverted: tells whether the only other holder has dropped it, as it may. */
  wentWithRevert
  /** The ids of the stores in which it has been a file's content. Their members may read it. */
  stores = new Set()

  /** `parent` is the version that the file showed before the write. */
  constructor(bytes, { mtime, parent, writer } = {}) {
    Object.assign(this, { bytes, size: bytes.length, mtime, parent, writer })
  }

  /** This version, and all that it was made from. */
  get lineage() {
    return [this, ...(this.parent?.lineage ?? [])]
  }

  get isCommon() {
    return !this.writer
  }

  toString() {
    return `${this.size} by ${this.writer?.name ?? 'anyone'}`
  }
}

/**
 * Every write that was acknowledged, and what users knowingly gave up. Reading a file would fetch it, so the ledger
 * tells versions apart by `stat` alone: a write gives its file a size that has never been used, or else a new time.
 */
export class Ledger {
  versions = Array.from({ length: COMMON_SIZES + 1 }, (_, size) => new Version(contentOf(size)))
  #unsynced = new Set()
  #last = COMMON_SIZES

  /** A size that has never been used. */
  fresh(large) {
    return ++this.#last + (large ? LARGE_BYTES : 0)
  }

  /** The versions that a file with these attributes may be. A restore changes the time, so there can be several. */
  candidates({ size, mtime }) {
    const sameSize = this.versions.filter((version) => version.size === size)
    const sameTime = sameSize.filter((version) => version.mtime === mtime)
    return sameTime.length > 0 ? sameTime : sameSize
  }

  withBytes(bytes) {
    return this.versions.find((version) => version.bytes.equals(bytes))
  }

  /** A write has turned a file with the attributes `before` into `bytes`, with the attributes `after`. */
  wrote(writer, bytes, before, after) {
    const parents = this.candidates(before)
    if (bytes.length <= COMMON_SIZES || parents.length > 1) this.gaveUp(before)
    if (bytes.length <= COMMON_SIZES) return this.withBytes(bytes)
    const version = new Version(bytes, { mtime: after.mtime, parent: parents[0], writer })
    this.versions.push(version)
    this.owe(version, writer)
    return version
  }

  /** A restore gives the `dots` that it made, because other devices may know the same bytes from before. */
  owe(version, machine, dots) {
    version.owed = true
    this.#unsynced.add({ version, machine, dots })
  }

  /** A user deleted or replaced a file that showed these attributes. */
  gaveUp(attributes) {
    for (const version of this.candidates(attributes).flatMap(({ lineage }) => lineage))
      Object.assign(version, { owed: false, givenUp: true })
  }

  synced(machine) {
    for (const write of this.#unsynced) if (write.machine === machine) this.#unsynced.delete(write)
  }

  /** A power cut may take what was not synced, unless it is among the files that other devices have heard of. */
  lostPower(machine, filesElsewhere) {
    const heardOf = new Set(
      filesElsewhere.map((it) => this.candidates(it)).flatMap((it) => (it[1] ? [] : it)),
    )
    for (const { version, machine: writer, dots } of this.#unsynced) {
      const isElsewhere = dots ? filesElsewhere.some(({ dot }) => dots.includes(dot)) : heardOf.has(version)
      if (writer === machine && !isElsewhere) version.owed = false
    }
    this.synced(machine)
  }

  /** The writes that are owed, and that none of the versions `found` holds or has replaced. */
  lost(found) {
    const present = new Set(found.flatMap(({ lineage }) => lineage))
    return this.versions.filter((version) => version.owed && !present.has(version))
  }
}
