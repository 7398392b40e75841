import { scan, sortable, type Database, type Table } from '../db/database.js'
import { sortedMap, type SortedMap } from '../db/sorted-map.js'
import type { Piece } from './pieces.js'

/** Written bytes of a draft, from `start` up to `end` in the file. */
export interface Extent {
  readonly start: number
  readonly end: number
  readonly segment: number
  readonly position: number
  /** How many seals of the draft had begun in this run when the bytes were written. */
  readonly epoch: number
}

/** By `start`. They never overlap. */
export type ExtentMap = SortedMap<number, Extent>

export function pieceOf(extent: Extent, from = extent.start, to = extent.end): Piece {
  return [extent.segment, extent.position + from - extent.start, to - from]
}

/** The extent that holds `offset`, or else the first after it. */
export function extentFrom(map: ExtentMap, offset: number): Extent | undefined {
  const before = map.getPairOrNextLower(offset)?.[1]
  return before && before.end > offset ? before : map.nextHigherPair(offset)?.[1]
}

/** Whether the written bytes from `offset` on are those of these very pieces. */
export function liesIn(map: ExtentMap, offset: number, pieces: readonly Piece[]): boolean {
  for (const [segment, position, length] of pieces) {
    const [start, end] = [offset, offset + length]
    while (offset < end) {
      const extent = extentFrom(map, offset)
      if (!extent || extent.start > offset || extent.segment !== segment) return false
      if (extent.position - extent.start !== position - start) return false
      offset = Math.min(end, extent.end)
    }
  }
  return true
}

/** One draft's extents, in memory and in the database alike. Change them only inside a transaction. */
export class Extents {
  readonly map: ExtentMap = sortedMap()
  private readonly prefix: string

  constructor(
    private readonly database: Database,
    private readonly table: Table<Piece>,
    draft: number,
  ) {
    this.prefix = sortable(draft)
  }

  load(): void {
    for (const [key, [segment, position, length]] of scan(this.table, this.prefix)) {
      const start = parseInt(key.slice(this.prefix.length), 16)
      this.map.set(start, { start, end: start + length, segment, position, epoch: 0 })
    }
  }

  /** Returns how many bytes it replaced. */
  write(start: number, [segment, position, length]: Piece, epoch: number): number {
    const end = start + length
    const replaced = this.clear(start, end)
    const last = this.map.nextLowerPair(start)?.[1]
    const continues =
      last?.end === start &&
      last.epoch === epoch &&
      last.segment === segment &&
      last.position + last.end - last.start === position
    this.set(continues ? { ...last, end } : { start, end, segment, position, epoch })
    return replaced
  }

  /** Returns how many bytes it dropped. */
  clear(from: number, to: number): number {
    let dropped = 0
    for (let old = extentFrom(this.map, from); old && old.start < to; old = extentFrom(this.map, old.end)) {
      if (old.start < from) this.set({ ...old, end: from })
      else this.delete(old)
      if (old.end > to) this.set({ ...old, start: to, position: old.position + to - old.start })
      dropped += Math.min(old.end, to) - Math.max(old.start, from)
    }
    return dropped
  }

  dropBefore(epoch: number): void {
    for (const extent of this.map.valuesArray()) if (extent.epoch < epoch) this.delete(extent)
  }

  private set(extent: Extent): void {
    const old = this.map.get(extent.start)
    this.table.put(this.prefix + sortable(extent.start), pieceOf(extent))
    this.map.set(extent.start, extent)
    this.database.onRollback(() => (old ? this.map.set(old.start, old) : this.map.delete(extent.start)))
  }

  private delete(extent: Extent): void {
    this.table.delete(this.prefix + sortable(extent.start))
    this.map.delete(extent.start)
    this.database.onRollback(() => this.map.set(extent.start, extent))
  }
}
