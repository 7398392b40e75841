import type { Change } from './changes.js'
import type { Backend } from './disk.js'
import { Gaps } from './gaps.js'
import { sortedMap } from './sorted-map.js'

/** A change that the backend may lack, and the number of the transaction that made it. */
export interface Pending extends Change {
  readonly sequence: number
}

/** Stands for a key's objects here, and for a share of the page that a checkpoint will dirty for it. */
const KEY_WEIGHT = 512
const TOMBSTONES_WORTH_A_GAP = 8

function step<Item>(iterator: Iterator<Item>): Item | undefined {
  const result = iterator.next()
  return result.done ? undefined : result.value
}

/** The backend as seen through the changes made since the last checkpoint. */
export class Overlay {
  private pending = sortedMap<string, Pending>()
  private readonly gaps = new Gaps()
  private writtenBytes = 0

  constructor(private readonly backend: Backend) {}

  /** Roughly the bytes of memory and journal that a checkpoint would free. */
  get weight(): number {
    return this.writtenBytes + this.pending.size * KEY_WEIGHT
  }

  /** The bytes are valid until the next call. */
  get(key: string): Buffer | undefined {
    const change = this.pending.get(key)
    return change ? change.value : this.backend.get(key)
  }

  /** Returns what `revert` needs. */
  apply(change: Pending): Pending | undefined {
    const previous = this.pending.get(change.key)
    this.pending.set(change.key, change)
    this.writtenBytes += bytesOf(change)
    if (change.value) this.gaps.fill(change.key)
    return previous
  }

  revert(change: Pending, previous: Pending | undefined): void {
    if (previous) this.pending.set(change.key, previous)
    else this.pending.delete(change.key)
    this.writtenBytes -= bytesOf(change)
    this.gaps.fill(change.key)
  }

  /** In key order. */
  changes(): Change[] {
    return this.pending.valuesArray()
  }

  /** Lets go of the changes up to `sequence`, which the backend now holds. */
  trim(sequence: number): void {
    const all = this.pending
    this.pending = sortedMap()
    this.writtenBytes = 0
    this.gaps.clear()
    all.forEachPair((key, change) => {
      if (change.sequence <= sequence) return
      this.pending.set(key, change)
      this.writtenBytes += bytesOf(change)
    })
  }

  range(from: string, to: string, limit: number): [key: string, value: Buffer][] {
    const found: [string, Buffer][] = []
    let emptyFrom = from
    let tombstones = 0
    const endRun = (key: string): void => {
      if (tombstones >= TOMBSTONES_WORTH_A_GAP) this.gaps.add(emptyFrom, key)
      emptyFrom = key + '\0'
      tombstones = 0
    }
    let resume: string | undefined = from
    while (resume !== undefined && resume < to && limit > 0) {
      const start: string = resume
      resume = undefined
      for (const { key, value } of this.merged(start, to)) {
        if (value) {
          endRun(key)
          if (found.push([key, value]) >= limit) return found
        } else {
          tombstones++
          resume = this.gaps.endOf(key)
          if (resume !== undefined) break
        }
      }
    }
    endRun(to)
    return found
  }

  private *merged(from: string, to: string): Generator<Change> {
    const changes = this.pending.entries(from)
    const stored = this.backend.range(from, to)
    try {
      let upper = step(changes)
      let lower = step(stored)
      for (;;) {
        if (upper && upper[0] < to && (!lower || upper[0] <= lower[0])) {
          yield upper[1]
          if (upper[0] === lower?.[0]) lower = step(stored)
          upper = step(changes)
        } else if (lower) {
          yield { key: lower[0], value: lower[1] }
          lower = step(stored)
        } else return
      }
    } finally {
      stored.return?.()
    }
  }
}

function bytesOf({ key, value }: Change): number {
  return key.length + (value?.length ?? 0)
}
