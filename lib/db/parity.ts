/**
 * Guards bytes that one flipped bit would spoil. They are cut into cells that each end with a checksum, and the cells
 * are dealt into columns in turn. The last cell of each column is the XOR of the others, so any one of them can be lost.
 */
import { checksumOf } from '../base/checksum.js'
import { CHECKSUM_BYTES } from './records.js'

const [MIN_CELL_BYTES, MAX_CELL_BYTES] = [32, 512]
const MIN_CELLS = 32
/** A disk loses 4 KiB at a time, which touches up to nine of the largest cells. */
const COLUMNS_FOR_A_BLOCK = 9
/** The cells of one column. There are only as few as the least where that gives enough columns for a block. */
const [MIN_ROWS, MAX_ROWS] = [9, 25]

/** The layout follows from the guarded length alone, which no damage can change. */
function gridOf(length: number): {
  size: number
  payload: number
  cells: number
  columns: number
  capacity: number
} {
  let size = MIN_CELL_BYTES
  while (size < MAX_CELL_BYTES && 2 * size * MIN_CELLS <= length) size *= 2
  const cells = Math.floor(length / size)
  const forBlock = Math.min(COLUMNS_FOR_A_BLOCK, Math.floor(cells / MIN_ROWS))
  const columns = Math.max(2, Math.ceil(cells / MAX_ROWS), forBlock)
  const payload = size - CHECKSUM_BYTES
  return { size, payload, cells, columns, capacity: (cells - columns) * payload }
}

export function withParity(bytes: Buffer): Buffer {
  let length = bytes.length
  while (gridOf(length).capacity < bytes.length) length += MIN_CELL_BYTES
  const { size, payload, cells, columns } = gridOf(length)
  const guarded = Buffer.alloc(length)
  const cellAt = (index: number): Buffer => guarded.subarray(index * size, index * size + payload)
  for (let index = 0; index < cells; index++) {
    const cell = cellAt(index)
    if (index < cells - columns) cell.set(bytes.subarray(index * payload, (index + 1) * payload))
    else for (let above = index - columns; above >= 0; above -= columns) xorInto(cell, cellAt(above))
    guarded.writeUInt32LE(checksumOf(cell, index), index * size + payload)
  }
  return guarded
}

/** Gives the bytes back, followed by some zeros. If a cell cannot be mended, it gives only those before that cell. */
export function withoutParity(guarded: Buffer): Buffer {
  const { size, payload, cells, columns } = gridOf(guarded.length)
  const sound = Array.from({ length: cells }, (_, index) => {
    const cell = guarded.subarray(index * size, index * size + payload)
    return checksumOf(cell, index) === guarded.readUInt32LE(index * size + payload) ? cell : undefined
  })
  const parts: Buffer[] = []
  for (let index = 0; index < cells - columns; index++) {
    const cell =
      sound[index] ??
      xorOf(
        sound.filter((_, other) => other !== index && (other - index) % columns === 0),
        payload,
      )
    if (!cell) break
    parts.push(cell)
  }
  return Buffer.concat(parts)
}

/** Undefined if one of the cells is. */
function xorOf(cells: readonly (Buffer | undefined)[], length: number): Buffer | undefined {
  const result = Buffer.alloc(length)
  for (const cell of cells) {
    if (!cell) return undefined
    xorInto(result, cell)
  }
  return result
}

function xorInto(target: Buffer, source: Buffer): void {
  for (let at = 0; at < target.length; at++) target[at] = (target[at] as number) ^ (source[at] as number)
}
