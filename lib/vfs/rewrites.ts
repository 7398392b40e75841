import type { Snapshot } from '../model/branches.js'
import type { Database } from '../storage/database.js'
import type { Node } from './nodes.js'

/** A write that failed. */
interface Tear {
  readonly end: number
  readonly bytes: number
  /** Whether any write has succeeded since the first that failed. */
  readonly continued: boolean
}

interface Rewrite {
  readonly replaces: Snapshot
  torn?: Tear
  /** It was torn before, and its writer went on. */
  readonly mended?: boolean
  /** Its size when it was last due to be published. */
  seenBytes?: number
}

/** A file that grows by this much between two looks is being copied or generated. A log grows more slowly. */
const STREAM_BYTES = 1024 * 1024

/**
 * The files that a writer has emptied and is filling anew. One whose write fails is torn, and does not replace the
 * file. It is sound again once the writer makes up for that write, or goes on when there is room.
 */
export class Rewrites {
  private readonly all = new WeakMap<Node, Rewrite>()

  constructor(
    private readonly database: Database,
    private readonly freeBytes: () => number,
  ) {}

  /** The version that the file goes back to if its rewrite fails. */
  replacedBy(node: Node): Snapshot | undefined {
    return this.all.get(node)?.replaces
  }

  /** Call when an open file is due. Returns whether its draft is plainly only the beginning of a rewrite. */
  isUnderWay(node: Node, size: number): boolean {
    const rewrite = this.all.get(node)
    if (!rewrite) return false
    const grown = size - (rewrite.seenBytes ?? 0)
    rewrite.seenBytes = size
    return size === 0 || grown >= STREAM_BYTES
  }

  /** The version that a torn rewrite was to replace. */
  tornFrom(node: Node): Snapshot | undefined {
    const rewrite = this.all.get(node)
    return rewrite?.torn && rewrite.replaces
  }

  /** Whether a torn rewrite has bytes from after its failure, which its writer may count on. */
  wasContinued(node: Node): boolean {
    return this.all.get(node)?.torn?.continued ?? false
  }

  /** Inside the transaction of a change that left the draft at `size`. A write gives its `end`. */
  follow(node: Node, size: number, end?: number): void {
    const rewrite = this.all.get(node)
    if (size === 0) {
      const replaces = rewrite?.replaces ?? node.base
      if (node.writers > 0 && replaces?.body.content.size) this.set(node, { replaces })
    } else if (rewrite?.torn && end !== undefined) {
      const { replaces, torn } = rewrite
      const mended = end >= torn.end || this.freeBytes() >= torn.bytes
      this.set(node, mended ? { replaces, mended } : { replaces, torn: { ...torn, continued: true } })
    }
  }

  /** Notes a failed write. Returns whether it has torn a rewrite that was sound. */
  tear(node: Node, end: number, bytes: number): boolean {
    const rewrite = this.all.get(node)
    if (!rewrite) return false
    const { torn } = rewrite
    rewrite.torn = {
      end: Math.max(end, torn?.end ?? 0),
      bytes: Math.max(bytes, torn?.bytes ?? 0),
      continued: torn?.continued ?? rewrite.mended ?? false,
    }
    return !torn
  }

  /** For one that an earlier run left torn. */
  recover(node: Node, replaces: Snapshot, continued: boolean): void {
    this.all.set(node, { replaces, torn: { end: Infinity, bytes: Infinity, continued } })
  }

  end(node: Node): void {
    if (this.all.has(node)) this.set(node, undefined)
  }

  private set(node: Node, rewrite: Rewrite | undefined): void {
    const old = this.all.get(node)
    const put = (value: Rewrite | undefined): unknown =>
      value ? this.all.set(node, value) : this.all.delete(node)
    put(rewrite)
    this.database.onRollback(() => put(old))
  }
}
