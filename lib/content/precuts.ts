import type { Cut, Cutter } from './cutter.js'
import { lengthOf, pushPiece, slicePieces, type Piece } from './pieces.js'

/** A chunk that was found in `pieces`. Bytes in a segment never change, so this holds wherever they are used. */
export interface Precut extends Cut {
  readonly pieces: readonly Piece[]
}

/** Less than this is not worth handing over. It is several times the longest chunk. */
export const MIN_BATCH_BYTES = 1024 * 1024
const MAX_BATCH_BYTES = 16 * 1024 * 1024
const MAX_PIECES = 4096
const MAX_PRECUTS = 65_536

/** A run of writes, each where the last ended, less what has been cut of it. */
interface Streak {
  start: number
  end: number
  pieces: Piece[]
}

/**
 * Cuts and hashes a draft's long runs of writes while they go on, so that its seal need not read them. A run need
 * not begin at a true cut: its cuts soon fall in with the true ones. All of this only saves work. Whatever is
 * not found here, the seal does itself.
 */
export class Precuts {
  /** By offset in the file. */
  private readonly found = new Map<number, Precut>()
  private streak: Streak | undefined
  private cutting: Promise<void> | undefined

  constructor(private readonly cutter: Cutter) {}

  wrote(offset: number, piece: Piece): void {
    if (this.streak?.end !== offset || this.streak.pieces.length >= MAX_PIECES)
      this.streak = { start: offset, end: offset, pieces: [] }
    pushPiece(this.streak.pieces, piece)
    this.streak.end += piece[2]
    this.advance()
  }

  /** The file may have other bytes there by now. */
  at(offset: number): Precut | undefined {
    return this.found.get(offset)
  }

  /** Something to wait for, if the cuts at this offset are still to be found. */
  pending(offset: number): Promise<void> | undefined {
    const { streak } = this
    return streak && streak.start <= offset && offset < streak.end ? this.cutting : undefined
  }

  forgetBefore(end: number): void {
    for (const offset of this.found.keys()) if (offset < end) this.found.delete(offset)
  }

  clear(): void {
    this.streak = undefined
    this.found.clear()
  }

  private advance(): void {
    const { streak } = this
    if (this.cutting || !streak || streak.end - streak.start < MIN_BATCH_BYTES) return
    if (this.found.size >= MAX_PRECUTS) return
    const batch = slicePieces(streak.pieces, 0, MAX_BATCH_BYTES)
    this.cutting = this.cutter
      .cut(batch)
      .catch(() => undefined)
      .then((cuts) => {
        this.cutting = undefined
        if (streak === this.streak) this.take(streak, batch, cuts)
        this.advance()
      })
  }

  /** A batch that could not be cut is passed over. */
  private take(streak: Streak, batch: readonly Piece[], cuts: readonly Cut[] | undefined): void {
    let done = cuts ? 0 : lengthOf(batch)
    for (const cut of cuts ?? []) {
      this.found.set(streak.start + done, { ...cut, pieces: slicePieces(batch, done, done + cut.size) })
      done += cut.size
    }
    streak.start += done
    streak.pieces = slicePieces(streak.pieces, done, Infinity)
  }
}
