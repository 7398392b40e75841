import type { Timers } from '../base/jobs.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import type { Replica } from '../tree/replica.js'
import type { Node, Nodes } from './nodes.js'

/** A scratch file that is renamed or deleted within this time is never published. */
export const GRACE_MS = 15
const MAX_BYTES = 16 * 1024

/**
 * Small new files that have just been closed. They wait out the grace as drafts, and then are sealed and shared
 * together in one transaction.
 */
export class NewFileBatch {
  private readonly waiting = new Set<Node>()
  private readonly timers: Timers

  /** `publish` begins at once and never throws. With `due`, the grace is over. */
  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly publish: (node: Node, due: boolean) => void,
  ) {
    this.timers = replica.jobs.timers()
  }

  /** Returns whether the file is one that can wait. Rules cannot: they hold for the very next file. */
  add(node: Node): boolean {
    if (node.writers > 0 || node.base?.body.content.size !== 0 || !node.edit) return false
    const row = this.nodes.rowOf(node)
    if (node.edit.draft.size > MAX_BYTES || !row?.local || row.local.was || row.slot?.name === IGNORE_FILE)
      return false
    this.waiting.add(node)
    this.timers.once('grace', GRACE_MS, () => this.publishAll())
    return true
  }

  /** Call before a file is changed again or moved, outside any transaction, so that it has its bytes as a version. */
  settle(node: Node): void {
    if (this.waiting.delete(node)) this.publish(node, false)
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
      // On its own, each either succeeds or reports the fault.
      for (const node of nodes) this.publish(node, false)
    }
  }
}
