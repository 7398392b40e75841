import { Signal } from '../base/signal.js'
import type { Change } from './changes.js'
import type { Backend } from './disk.js'
import { EmptyRanges } from './empty-ranges.js'
import { laidOver, sortedMap, type SortedMap } from './sorted-map.js'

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

  private merged(from: string, to: string | undefined): Generator<[string, Pending | Buffer]> {
    const { prefix } = this
    const changes = this.inOrder().entries(from)
    const end = to === undefined ? `${prefix.slice(0, -1)}\x01` : prefix + to
    return laidOver(changes, to ?? BEYOND_ALL, this.backend.range(prefix + from, end), prefix.length)
  }
}

/** What one changed key costs: its objects in memory, and part of the LMDB page that a flush will copy for it. */
const KEY_WEIGHT = 256

/** The changes made since the last flush, in a layer for each table. */
export class Overlay {
  /** Roughly the bytes of memory and journal that a flush would free. */
  weight = 0
  private readonly layers = new Map<string, Layer>()

  constructor(private readonly backend: Backend) {}

  layer(name: string): Layer {
    let layer = this.layers.get(name)
    if (!layer) this.layers.set(name, (layer = new Layer(name, this.backend)))
    return layer
  }

  /** Takes a change from the journal of an earlier run. */
  replay({ key: whole, value }: Change, sequence: number): void {
    const end = whole.indexOf('\0')
    const [layer, key] = [this.layer(whole.slice(0, end)), whole.slice(end + 1)]
    layer.set(layer.pending.get(key) ?? layer.add(key), value && UNDECODED, value, sequence)
    this.weigh(1, whole.length + (value?.length ?? 0))
  }

  weigh(newKeys: number, writtenBytes: number): void {
    this.weight += newKeys * KEY_WEIGHT + writtenBytes
  }

  /** Never call it while a transaction has changes. */
  changes(): Change[] {
    const changes: Change[] = []
    for (const { prefix, pending } of this.layers.values())
      for (const { key, encoded } of pending.values()) changes.push({ prefix, key, value: encoded })
    return changes
  }

  /** Lets go of the changes up to `sequence`, which the backend now holds. */
  trim(sequence: number): void {
    this.weight = 0
    for (const layer of this.layers.values()) {
      layer.trim(sequence)
      for (const { key, encoded } of layer.pending.values())
        this.weigh(1, key.length + (encoded?.length ?? 0))
    }
  }
}
