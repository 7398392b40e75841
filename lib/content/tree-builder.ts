import { must } from '../base/assert.js'
import { EMPTY, MAX_CHUNK_BYTES, type Content } from '../model/content.js'
import { sha256, type Hash } from '../model/ids.js'
import { ZEROS, ZEROS_HASH } from './chunker.js'
import { encodeIndex, endsIndex } from './index-chunk.js'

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
