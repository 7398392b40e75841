import { must } from '../base/assert.js'
import { ProtocolError } from '../base/errors.js'
import { EMPTY, MAX_CHUNK_BYTES, MAX_CONTENT_DEPTH, MAX_FILE_BYTES, type Content } from '../model/content.js'
import { sha256, type Hash } from '../model/ids.js'
import { ZEROS, ZEROS_HASH } from './chunker.js'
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

/** Builds a file's tree from left to right, holding only one unfinished index at each depth. */
export class TreeBuilder {
  /** By depth, the nodes that have no parent yet. */
  private readonly levels: Content[][] = []
  /** By depth, the full subtree of zeros, once it has been kept. */
  private readonly zeroTrees: Content[] = []

  constructor(private readonly keep: (hash: Hash, bytes: Buffer) => void) {}

  /** Whether a subtree of this depth would begin here, so that a finished one can be added whole. */
  accepts(depth: number): boolean {
    return this.levels.every((nodes, level) => level >= depth || nodes.length === 0)
  }

  add(node: Content): void {
    while (this.levels.length <= node.depth) this.levels.push([])
    const siblings = must(this.levels[node.depth], 'every depth up to the greatest has a level')
    if (endsIndex(node, siblings.push(node))) this.add(this.join(node.depth + 1, siblings.splice(0)))
  }

  /** Adds the largest subtree of zeros that fits here and in `length`, at least one chunk. Returns its size. */
  addZeros(length: number): number {
    if (this.zeroTrees.length === 0) this.keep(ZEROS_HASH, ZEROS)
    let tree = (this.zeroTrees[0] ??= { size: MAX_CHUNK_BYTES, hash: ZEROS_HASH, depth: 0 })
    for (let depth = 1; this.accepts(depth); depth++) {
      let count = 1
      while (!endsIndex(tree, count)) count++
      if (tree.size * count > length) break
      tree = this.zeroTrees[depth] ??= this.join(depth, Array<Content>(count).fill(tree))
    }
    this.add(tree)
    return tree.size
  }

  /** Everything added so far lies beneath these. */
  roots(): Content[] {
    return this.levels.flat()
  }

  finish(): Content {
    for (const [depth, nodes] of this.levels.entries()) {
      if (depth === this.levels.length - 1 && nodes.length === 1 && nodes[0]) return nodes[0]
      if (nodes.length > 0) this.add(this.join(depth + 1, nodes.splice(0)))
    }
    return EMPTY
  }

  private join(depth: number, children: readonly Content[]): Content {
    const bytes = encodeIndex(depth, children)
    const hash = sha256(bytes)
    this.keep(hash, bytes)
    return { size: children.reduce((sum, child) => sum + child.size, 0), hash, depth }
  }
}
