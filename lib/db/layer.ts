import { Signal } from '../base/signal.js'
import type { Backend } from './disk.js'
import { EmptyRanges } from './empty-ranges.js'
import { sortedMap, type SortedMap } from './sorted-map.js'

/** A key whose value the backend may lack. */
export interface Pending {
  readonly key: string
  /** Undefined if the key is deleted. */
  value: unknown
  /** Undefined too while the transaction that set the value is open. */
  encoded: Buffer | undefined
  /** The number of the transaction that set it, or OPEN. */
  sequence: number
  /** Whether anyone has read it, and so may again. */
  used: boolean
}

export const OPEN = -1
/** The value of a change that was replayed from the journal, until it is first read. */
export const UNDECODED = Symbol('undecoded')

const TOMBSTONES_WORTH_SKIPPING = 8
/** Keys are Latin-1, so this sorts after every one. */
const BEYOND_ALL = '\u0100'

function step<Item>(iterator: Iterator<Item>): Item | undefined {
  const result = iterator.next()
  return result.done ? undefined : result.value
}

/** One table's changes since the last flush. They are sorted only once a range is asked for. */
export class Layer {
  readonly prefix: string
  pending = new Map<string, Pending>()
  /** A flush has moved this change into the backend. */
  readonly saved = new Signal<[Pending]>()
  private sorted: SortedMap<string, Pending> | undefined
  private unsorted: Pending[] = []
  private readonly empty = new EmptyRanges()

  constructor(
    name: string,
    private readonly backend: Backend,
  ) {
    this.prefix = `${name}\0`
  }

  /** What the backend has. The bytes are valid until the next call. */
  stored(key: string): Buffer | undefined {
    return this.backend.get(this.prefix + key)
  }

  /** For a key that is not pending yet. */
  add(key: string): Pending {
    const change = { key, value: undefined, encoded: undefined, sequence: OPEN, used: false }
    this.pending.set(key, change)
    if (this.sorted) this.unsorted.push(change)
    return change
  }

  set(change: Pending, value: unknown, encoded: Buffer | undefined, sequence: number): void {
    change.value = value
    change.encoded = encoded
    change.sequence = sequence
    if (value !== undefined) this.empty.fill(change.key)
  }

  /** Takes back an `add`. */
  remove({ key }: Pending): void {
    this.pending.delete(key)
    this.forgetOrder()
  }

  /** Lets go of the changes up to `sequence`, which the backend now holds. */
  trim(sequence: number): void {
    if (this.pending.size === 0) return
    const all = this.pending
    this.pending = new Map()
    this.forgetOrder()
    for (const change of all.values()) {
      if (change.sequence > sequence) this.pending.set(change.key, change)
      else this.saved.emit(change)
    }
  }

  /** From `from` up to but without `to`, or to the end of the table. */
  range(from: string, to: string | undefined, limit: number): [key: string, value: Pending | Buffer][] {
    const found: [string, Pending | Buffer][] = []
    let emptyFrom = from
    let tombstones = 0
    const endRun = (key: string): void => {
      if (tombstones >= TOMBSTONES_WORTH_SKIPPING) this.empty.add(emptyFrom, key)
      emptyFrom = key + '\0'
      tombstones = 0
    }
    const end = to ?? BEYOND_ALL
    let resume: string | undefined = this.empty.endOf(from) ?? from
    while (resume !== undefined && resume < end && limit > 0) {
      const start: string = resume
      resume = undefined
      for (const entry of this.merged(start, to)) {
        const [key, value] = entry
        if (value instanceof Uint8Array || value.value !== undefined) {
          endRun(key)
          if (found.push(entry) >= limit) return found
        } else {
          tombstones++
          resume = this.empty.endOf(key)
          if (resume !== undefined) break
        }
      }
    }
    endRun(end)
    return found
  }

  private forgetOrder(): void {
    this.sorted = undefined
    this.unsorted = []
    this.empty.clear()
  }

  private inOrder(): SortedMap<string, Pending> {
    const missing = this.sorted ? this.unsorted.splice(0) : this.pending.values()
    const sorted = (this.sorted ??= sortedMap())
    for (const change of missing) sorted.set(change.key, change)
    return sorted
  }

  private *merged(from: string, to: string | undefined): Generator<[string, Pending | Buffer]> {
    const { prefix } = this
    const changes = this.inOrder().entries(from)
    const stored = this.backend.range(
      prefix + from,
      to === undefined ? `${prefix.slice(0, -1)}\x01` : prefix + to,
    )
    const nextStored = (): [string, Buffer] | undefined => {
      const entry = step(stored)
      return entry && [entry[0].slice(prefix.length), entry[1]]
    }
    try {
      let upper = step(changes)
      let lower = nextStored()
      for (;;) {
        if (upper && upper[0] < (to ?? BEYOND_ALL) && (!lower || upper[0] <= lower[0])) {
          yield upper
          if (upper[0] === lower?.[0]) lower = nextStored()
          upper = step(changes)
        } else if (lower) {
          yield lower
          lower = nextStored()
        } else return
      }
    } finally {
      stored.return?.()
    }
  }
}
