/** A run of bytes in a segment. */
export type Piece = readonly [segment: number, position: number, length: number]

/** The segment of zeros, which has no file. */
export const HOLE = 0

export function nameOf(segment: number): string {
  return `segment-${String(segment).padStart(8, '0')}`
}

export function lengthOf(pieces: readonly Piece[]): number {
  return pieces.reduce((sum, [, , length]) => sum + length, 0)
}

/** Adds to the last piece where the two touch. */
export function pushPiece(pieces: Piece[], piece: Piece): void {
  const [segment, position, length] = piece
  const last = pieces.at(-1)
  if (last?.[0] === segment && (segment === HOLE || last[1] + last[2] === position)) {
    pieces[pieces.length - 1] = [segment, last[1], last[2] + length]
  } else pieces.push(piece)
}

/** The pieces that hold bytes `from` up to `to` of what `pieces` hold. */
export function slicePieces(pieces: readonly Piece[], from: number, to: number): Piece[] {
  const slice: Piece[] = []
  let offset = 0
  for (const [segment, position, length] of pieces) {
    const start = Math.max(from - offset, 0)
    const end = Math.min(to - offset, length)
    if (start < end) slice.push([segment, segment === HOLE ? 0 : position + start, end - start])
    offset += length
  }
  return slice
}
