import type { Change } from './changes.js'
import type { Backend } from './disk.js'
import { decodeValue, encodeValue } from './values.js'

/** How far a flush reaches: the last journal file and the last transaction that it makes needless. */
export interface Position {
  readonly generation: number
  readonly sequence: number
}

/** No table's key begins with NUL. */
export const POSITION_KEY = '\0position'

export function readPosition(backend: Backend): Position | undefined {
  const bytes = backend.get(POSITION_KEY)
  return bytes && (decodeValue(bytes) as Position)
}

export function positionChange(position: Position): Change {
  return { key: POSITION_KEY, value: encodeValue(position) }
}
