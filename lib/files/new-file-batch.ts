import type { Timers } from '../base/jobs.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import type { Uses } from '../tree/replica.js'
import type { FileNode, Node, Nodes } from './nodes.js'

/** The grace period of a new file. A scratch file that is renamed or deleted within it never reaches other devices. */
export const GRACE_MS = 15
const MAX_BYTES = 16 * 1024

/**
 * Makes creating many small files cheap. A small new file that is closed stays a draft for its grace period. Then all
 * that wait are sealed and replicated in one transaction.
 */
export class NewFileBatch {
  private readonly waiting = new Set<FileNode>()
  private readonly timers: Timers

  /** `publish` begins at once and never throws.  */
  constructor(
    private readonly replica: Uses,
    private readonly nodes: Nodes,
    private readonly publish: (node: FileNode, graceIsOver: boolean) => void,
  ) {
    this.timers = replica.jobs.timers()
  }

  /** Returns whether the file has joined the batch. Ignore rules never do, since they apply to the very next file. */
  add(node: FileNode): boolean {
    if (node.writers > 0 || node.base.body.content.size !== 0 || !node.edit) return false
    const row = this.nodes.rowOf(node)
    if (node.edit.draft.size > MAX_BYTES || !row?.local || row.local.was || row.slot?.name === IGNORE_FILE)
      return false
    this.waiting.add(node)
    this.timers.once('grace', GRACE_MS, () => this.publishAll())
    return true
  }

  /** Makes a waiting draft a version now. Call it, outside any transaction, before the file is opened or changed again. */
  settle(node: Node): void {
    if (node.base && this.waiting.delete(node)) this.publish(node, false)
  }

  settleAll(): void {
    for (const node of this.waiting) this.settle(node)
  }

  private publishAll(): void {
    const nodes = [...this.waiting]
    this.waiting.clear()
    try {
      this.replica.database.transact(() => {
        for (const node of nodes) this.publish(node, true)
      })
    } catch {
      // The batch was rolled back. Published one by one, each file either succeeds or reports its own fault.
      for (const node of nodes) this.publish(node, false)
    }
  }
}
