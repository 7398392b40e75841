import type { Snapshot } from '../model/branches.js'
import type { Database } from '../storage/database.js'
import type { Node } from './nodes.js'

interface Rewrite {
  readonly replaces: Snapshot
  /** Where a write that failed would have ended, until a later one gets that far. */
  owed?: number
  /** Its size when it was last due to be published. */
  seenBytes?: number
}

/** A file that grows by this much between two looks is being copied or generated. A log grows more slowly. */
const STREAM_BYTES = 1024 * 1024

/** The files that a writer has emptied and is filling anew. One whose write fails is torn, and is never published. */
export class Rewrites {
  private readonly all = new WeakMap<Node, Rewrite>()

  constructor(private readonly database: Database) {}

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
    return rewrite?.owed === undefined ? undefined : rewrite.replaces
  }

  /** Inside the transaction of a change that left the draft at `size`. A write gives its `end`. */
  follow(node: Node, size: number, end = 0): void {
    const rewrite = this.all.get(node)
    if (size > 0 && end < (rewrite?.owed ?? Infinity)) return
    const replaces = rewrite?.replaces ?? node.base
    if (node.writers === 0 || !replaces?.body.content.size) return
    this.all.set(node, { replaces })
    this.database.onRollback(() => (rewrite ? this.all.set(node, rewrite) : this.all.delete(node)))
  }

  /** Notes a failed write. Returns whether it has torn a rewrite that was sound. */
  tear(node: Node, end: number): boolean {
    const rewrite = this.all.get(node)
    if (!rewrite) return false
    const sound = rewrite.owed === undefined
    rewrite.owed = Math.max(end, rewrite.owed ?? 0)
    return sound
  }

  /** For one that an earlier run left torn. */
  recover(node: Node, replaces: Snapshot): void {
    this.all.set(node, { replaces, owed: Infinity })
  }

  end(node: Node): void {
    this.all.delete(node)
  }
}
