import { codeOf } from '../base/errors.js'
import type { Pace } from '../base/pace.js'
import { MAX_CHUNK_BYTES } from '../model/content.js'
import type { Hash } from '../model/ids.js'
import type { Draft } from './draft.js'
import { extentFrom, pieceOf, type Extents } from './extents.js'
import type { Parts } from './parts.js'
import { pushPiece, type Piece } from './pieces.js'
import { UnreadableError } from './segments.js'

/** A segment is rewritten once this fraction of it is dead, and at least a block. */
const DEAD_FRACTION = 1 / 8
const MIN_DEAD_BYTES = 4096
/** Each round costs a scan of the chunk table, and needs room for its live bytes twice. */
const MAX_ROUND_BYTES = 1024 * 1024 * 1024
const MAX_MOVES_PER_SCAN = 50_000

/** One run of moving live bytes out of segments that hold dead ones, and deleting those segments. */
export class Compaction {
  private readonly pace: Pace
  /** The segments of this round that may still be emptied. */
  private emptying = new Set<number>()

  constructor(
    private readonly parts: Parts,
    private readonly drafts: () => Draft[],
  ) {
    this.pace = parts.newPacer()
  }

  async run(): Promise<void> {
    const candidates = await this.survey()
    while (candidates.length > 0) {
      // Segments with nothing live go first and alone: that takes no room, and makes some.
      const room = Math.min(MAX_ROUND_BYTES, this.parts.segments.space.available('upkeep') / 2)
      const budget = candidates[0]?.liveBytes === 0 ? 0 : room
      let bytes = 0
      const overBudget = candidates.findIndex(({ liveBytes }) => (bytes += liveBytes) > budget)
      const round = candidates.splice(0, overBudget < 0 ? candidates.length : Math.max(1, overBudget))
      try {
        await this.empty(round.map(({ segment }) => segment))
      } catch (error) {
        if (codeOf(error) !== 'ENOSPC') throw error
        return this.parts.env.log.warn('There is too little room to compact the stored content', error)
      }
    }
  }

  /** Lists the segments worth rewriting. Its counts may go stale, so `empty` looks again before it deletes one. */
  private async survey(): Promise<{ segment: number; liveBytes: number }[]> {
    const { segments, chunks } = this.parts
    const sizes = segments.list().map((segment) => [segment, segments.sizeOf(segment)] as const)
    const live = new Map<number, number>()
    const count = ([segment, , length]: Piece): void =>
      void live.set(segment, (live.get(segment) ?? 0) + length)
    for (const { extents } of this.drafts()) extents.map.forEach((extent) => count(pieceOf(extent)))
    for (const [, { pieces }] of chunks.records()) {
      pieces.forEach(count)
      await this.pace()
    }
    return sizes
      .flatMap(([segment, size]) => {
        const liveBytes = live.get(segment) ?? 0
        const worthIt = liveBytes === 0 || size - liveBytes >= Math.max(MIN_DEAD_BYTES, size * DEAD_FRACTION)
        return worthIt ? [{ segment, liveBytes }] : []
      })
      .sort((a, b) => a.liveBytes - b.liveBytes || a.segment - b.segment)
  }

  private async empty(round: readonly number[]): Promise<void> {
    const { segments, database } = this.parts
    this.emptying = new Set(round)
    for (const segment of round) segments.condemn(segment)
    try {
      for (const { extents } of this.drafts()) await this.moveExtents(extents)
      await this.moveChunks()
      await database.durable()
      segments.checkOpen()
      for (const segment of this.emptying) segments.remove(segment)
      await segments.fsync()
    } finally {
      for (const segment of round) segments.reprieve(segment)
    }
  }

  private async moveExtents(extents: Extents): Promise<void> {
    const { segments, database } = this.parts
    let offset = 0
    for (let extent; (extent = extentFrom(extents.map, offset));) {
      const { start, end, segment, epoch } = extent
      const moving = this.emptying.has(segment)
      offset = moving ? Math.min(end, start + MAX_CHUNK_BYTES) : end
      if (moving) {
        try {
          const data = segments.read([pieceOf(extent, start, offset)])
          database.transact(() => extents.write(start, segments.append(data, 'upkeep'), epoch))
        } catch (error) {
          if (!(error instanceof UnreadableError)) throw error
          this.emptying.delete(segment)
        }
      }
      await this.pace(moving ? offset - start : 0)
    }
  }

  private async moveChunks(): Promise<void> {
    let found: { hash: Hash; piece: Piece }[] = []
    const moveFound = async (): Promise<void> => {
      // In the order of writing, so that a file's chunks stay together.
      found.sort((a, b) => a.piece[0] - b.piece[0] || a.piece[1] - b.piece[1])
      for (const { hash } of found) await this.pace(this.moveChunk(hash))
      found = []
    }
    for (const [hash, { pieces }] of this.parts.chunks.records()) {
      const piece = pieces.find(([segment]) => this.emptying.has(segment))
      if (piece && found.push({ hash, piece }) >= MAX_MOVES_PER_SCAN) await moveFound()
      await this.pace()
    }
    await moveFound()
  }

  /** Returns how many bytes it read. */
  private moveChunk(hash: Hash): number {
    const { chunks, segments, database } = this.parts
    const data = chunks.read(hash)
    const pieces = chunks.recordOf(hash)?.pieces ?? []
    if (!data) {
      // No device may have a better copy of a damaged chunk, so the segments with its remains are kept.
      for (const [segment] of pieces) this.emptying.delete(segment)
      return 0
    }
    database.transact(() => {
      const moved: Piece[] = []
      let offset = 0
      for (const piece of pieces) {
        const bytes = data.subarray(offset, (offset += piece[2]))
        pushPiece(moved, this.emptying.has(piece[0]) ? segments.append(bytes, 'upkeep') : piece)
      }
      chunks.move(hash, moved)
    })
    return data.length + 8192
  }
}
