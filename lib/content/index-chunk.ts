import { ProtocolError } from '../base/errors.js'
import { MAX_CHUNK_BYTES, MAX_CONTENT_DEPTH, MAX_FILE_BYTES, type Content } from '../model/content.js'
import type { Hash } from '../model/ids.js'
import type { Wanted } from './content-store.js'

const VERSION = 1
const HEADER_BYTES = 2
const HASH_BYTES = 32
const SIZE_BYTES = 6
const ENTRY_BYTES = HASH_BYTES + SIZE_BYTES
const MIN_CHILDREN = 32
const MAX_CHILDREN = 512
/** Beyond the minimum, one child in this many ends its index, for about 128 in all. */
const END_ODDS = 96
const MAX_INDEX_BYTES = HEADER_BYTES + MAX_CHILDREN * ENTRY_BYTES

/** Whether an index ends with its `count`th child. Like a cut in data, it depends on nothing before the index. */
export function endsIndex(child: Content, count: number): boolean {
  return (
    count >= MAX_CHILDREN || (count >= MIN_CHILDREN && parseInt(child.hash.slice(0, 6), 16) % END_ODDS === 0)
  )
}

/** A subtree is named just as a whole file is, so a child is a `Content` too. */
export function encodeIndex(depth: number, children: readonly Content[]): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + children.length * ENTRY_BYTES)
  bytes[0] = VERSION
  bytes[1] = depth
  let at = HEADER_BYTES
  for (const { hash, size } of children) {
    bytes.write(hash, at, 'hex')
    at = bytes.writeUIntLE(size, at + HASH_BYTES, SIZE_BYTES)
  }
  return bytes
}

export function decodeIndex(node: Content, bytes: Buffer): Content[] {
  const count = (bytes.length - HEADER_BYTES) / ENTRY_BYTES
  if (bytes[0] !== VERSION || bytes[1] !== node.depth || !Number.isInteger(count) || count > MAX_CHILDREN) {
    throw new ProtocolError(`Index chunk ${node.hash} is malformed`)
  }
  const children: Content[] = []
  let total = 0
  for (let at = HEADER_BYTES; at < bytes.length; at += ENTRY_BYTES) {
    const hash = bytes.toString('hex', at, at + HASH_BYTES) as Hash
    const child = { size: bytes.readUIntLE(at + HASH_BYTES, SIZE_BYTES), hash, depth: node.depth - 1 }
    checkNode(child)
    children.push(child)
    total += child.size
  }
  if (total !== node.size) throw new ProtocolError(`The sizes in index chunk ${node.hash} do not add up`)
  return children
}

export function checkNode({ size, hash, depth }: Content): void {
  const maxSize = depth === 0 ? MAX_CHUNK_BYTES : MAX_FILE_BYTES
  if (!(size > 0 && size <= maxSize && depth >= 0 && depth <= MAX_CONTENT_DEPTH)) {
    throw new ProtocolError(`Chunk ${hash} has an impossible size or depth`)
  }
}

export function wantedFor({ hash, size, depth }: Content): Wanted {
  return { hash, size: depth === 0 ? size : MAX_INDEX_BYTES }
}
