import { FileError } from '../base/errors.js'
import { MAX_CHUNK_BYTES, type Content } from '../model/content.js'
import { sha256, type StoreNumber } from '../model/ids.js'
import { TreeBuilder } from './chunk-tree.js'
import { Chunker, ZEROS } from './chunker.js'
import type { Fetch } from './content-store.js'
import type { DraftRecord } from './draft.js'
import { extentFrom, liesIn, pieceOf, type ExtentMap } from './extents.js'
import type { Parts } from './parts.js'
import { HOLE, lengthOf, pushPiece, slicePieces, type Piece } from './pieces.js'
import type { Precuts } from './precuts.js'
import type { Steps } from './steps.js'

/** A draft at one moment. Where no extent lies, it is the base up to `baseEnd` and zeros from there on. */
interface FrozenDraft extends DraftRecord {
  readonly extents: ExtentMap
  readonly precuts: Precuts | undefined
}

const PRECUTS_PER_STEP = 32
/** Recording a chunk takes about as long as hashing this much. */
const RECORD_BYTES = 32 * 1024

interface Span {
  readonly data: Buffer
  readonly pieces: readonly Piece[]
}

/**
 * Turns a frozen draft into content, as if it chunked every byte from the start. Wherever a cut meets the start of
 * an untouched subtree of the base, the same cuts would follow as before, so the subtree is taken unread.
 */
export class Sealer {
  private readonly builder: TreeBuilder
  private readonly chunker = new Chunker()
  private offset = 0
  /** The chunk in the making. */
  private buffers: Buffer[] = []
  private pieces: Piece[] = []
  private lastLeaf: (Span & { readonly node: Content }) | undefined

  constructor(
    private readonly parts: Parts,
    private readonly draft: FrozenDraft,
    private readonly store: StoreNumber,
    private readonly fetch: Fetch,
  ) {
    this.builder = new TreeBuilder((hash, bytes) =>
      parts.chunks.keep(hash, [bytes], undefined, store, 'upkeep'),
    )
  }

  get finished(): boolean {
    return this.offset >= this.draft.size
  }

  /** What garbage collection must keep for this seal. */
  roots(): Content[] {
    return [this.draft.base, ...this.builder.roots()]
  }

  /** Does a bounded amount of work, and returns how many bytes it read. */
  *step(): Steps<number> {
    const { offset } = this
    const { baseEnd, size, extents, precuts } = this.draft
    const extent = extentFrom(extents, offset)
    if (extent && extent.start <= offset) {
      if (precuts && this.atCut) {
        const count = this.takePrecuts(precuts)
        if (count > 0) return count * RECORD_BYTES
        const pending = precuts.pending(offset)
        if (pending) {
          yield pending
          return 0
        }
      }
      const pieces = [pieceOf(extent, offset, Math.min(extent.end, offset + MAX_CHUNK_BYTES))]
      return this.feed({ data: this.parts.segments.read(pieces), pieces })
    }
    const unwrittenEnd = extent?.start ?? size
    if (offset < baseEnd) return yield* this.stepInBase(Math.min(unwrittenEnd, baseEnd))
    const length = unwrittenEnd - offset
    if (this.atCut && length >= MAX_CHUNK_BYTES) {
      this.offset += this.builder.addZeros(length)
      return 0
    }
    // No further than the next certain cut, so that the rest of the hole can be skipped.
    const data = ZEROS.subarray(0, Math.min(length, MAX_CHUNK_BYTES - lengthOf(this.pieces)))
    return this.feed({ data, pieces: [[HOLE, 0, data.length]] })
  }

  finish(): Content {
    if (!this.atCut) this.cut()
    return this.builder.finish()
  }

  private get atCut(): boolean {
    return this.buffers.length === 0
  }

  private takePrecuts(precuts: Precuts): number {
    const { database, chunks } = this.parts
    return database.transact(() => {
      let count = 0
      for (let precut; count < PRECUTS_PER_STEP && (precut = precuts.at(this.offset)); count++) {
        if (!liesIn(this.draft.extents, this.offset, precut.pieces)) break
        if (!chunks.adopt(precut, this.store)) break
        this.builder.add({ size: precut.size, hash: precut.hash, depth: 0 })
        this.offset += precut.size
      }
      return count
    })
  }

  private *stepInBase(untouchedEnd: number): Steps<number> {
    const { base, size } = this.draft
    let node = base
    let start = 0
    for (;;) {
      const end = start + node.size
      // The base's last nodes ended because the file did, so they fit only where it still ends.
      const fits = start === this.offset && end <= untouchedEnd && (end < base.size || end === size)
      // An index that is the whole of a shortened file might have one child, which a root never has.
      const wouldBeRoot = node !== base && node.depth > 0 && node.size === size
      if (fits && !wouldBeRoot && this.atCut && this.builder.accepts(node.depth)) {
        this.builder.add(node)
        this.offset = end
        return 0
      }
      if (node.depth === 0) break
      for (node of yield* this.parts.reader.children(node, this.fetch)) {
        if (start + node.size > this.offset) break
        start += node.size
      }
    }
    if (this.lastLeaf?.node !== node)
      this.lastLeaf = { node, ...(yield* this.parts.reader.leaf(node, this.fetch)) }
    const { data, pieces } = this.lastLeaf
    const [from, to] = [this.offset - start, Math.min(untouchedEnd - start, node.size)]
    if (from >= to) throw new FileError('EIO', `Content ${base.hash} is shorter than it claims`)
    return this.feed({ data: data.subarray(from, to), pieces: slicePieces(pieces, from, to) })
  }

  /** Stops early at a cut from which the work may have been done already. */
  private feed({ data, pieces }: Span): number {
    const { precuts } = this.draft
    let from = 0
    while (from < data.length) {
      const taken = this.chunker.feed(data.subarray(from))
      const to = taken === undefined ? data.length : from + taken
      this.buffers.push(data.subarray(from, to))
      for (const piece of slicePieces(pieces, from, to)) pushPiece(this.pieces, piece)
      if (taken !== undefined) this.cut()
      from = to
      if (precuts?.at(this.offset + to) ?? precuts?.pending(this.offset + to)) break
    }
    // Many tiny writes must not become as many arguments to the hash function.
    if (this.buffers.length > 1024) this.buffers = [Buffer.concat(this.buffers)]
    this.offset += from
    return data.length
  }

  private cut(): void {
    const hash = sha256(...this.buffers)
    this.parts.chunks.keep(hash, this.buffers, this.pieces, this.store, 'upkeep')
    this.builder.add({ size: lengthOf(this.pieces), hash, depth: 0 })
    this.buffers = []
    this.pieces = []
  }
}
