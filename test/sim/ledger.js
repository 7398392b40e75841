import { Random } from './random.js'

/** Sizes up to this are written by several devices on purpose, and are not followed. */
export const COMMON_SIZES = 3
const LARGE_BYTES = 150_000

const contents = new Map()

/** Every content has a size of its own, so a `stat` says which one a user is looking at. */
export function contentOf(size) {
  if (size > LARGE_BYTES) return Buffer.concat([contentOf(LARGE_BYTES), contentOf(size - LARGE_BYTES)])
  if (!contents.has(size)) contents.set(size, new Random(`content ${size}`).bytes(size))
  return contents.get(size)
}

/** What users wrote and what they knowingly gave up, recorded without asking the devices. */
export class Ledger {
  /** By size: the machine that wrote each content that must still exist. */
  owed = new Map()
  #unsynced = new Map()
  #last = COMMON_SIZES

  /** A size that has never been used. */
  fresh(large) {
    return ++this.#last + (large ? LARGE_BYTES : 0)
  }

  wrote(machine, size) {
    if (size <= COMMON_SIZES) return
    this.owed.set(size, machine.name)
    this.#unsynced.set(size, machine)
  }

  /** A user replaced or deleted a file that showed this size. */
  gaveUp(size) {
    this.owed.delete(size)
  }

  synced(machine) {
    for (const [size, writer] of this.#unsynced) if (writer === machine) this.#unsynced.delete(size)
  }

  /** A power cut may take what was not synced, unless another device has heard of it. */
  lostPower(machine, sizesElsewhere) {
    for (const [size, writer] of this.#unsynced) {
      if (writer === machine && !sizesElsewhere.has(size)) this.owed.delete(size)
    }
    this.synced(machine)
  }
}
