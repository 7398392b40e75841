import { Signal } from '../base/signal.js'
import type { Location } from './file-system.js'
import type { KernelChanges } from './kernel-changes.js'
import type { Node, Nodes } from './nodes.js'

const MAX_NODES = 40_000
const BATCH = 32

/**
 * The kernel holds every file that was looked at until the machine runs short of memory, and each costs memory
 * here too. Beyond a budget, this asks it to let go of the oldest. They are looked up again when needed.
 */
export class NodeBudget {
  readonly evicted = new Signal<[Location]>()
  private oldest: Iterator<Node> | undefined
  private added = 0

  constructor(
    private readonly nodes: Nodes,
    private readonly changes: KernelChanges,
    private readonly maxNodes = MAX_NODES,
  ) {}

  /** Call when the kernel is given a node. */
  check(): void {
    if (this.nodes.count <= this.maxNodes || ++this.added % BATCH > 0) return
    // It looks at twice as many nodes as were added, since some are folders or in use.
    for (let left = 2 * BATCH; left > 0; left--) {
      const next = (this.oldest ??= this.nodes.all()).next()
      if (next.done) this.oldest = undefined
      else this.offer(next.value)
    }
  }

  /** Folders are never evicted, since one may be a process's working directory. */
  private offer(node: Node): void {
    if (!node.base || node.viewOf || node.handles > 0 || node.edit) return
    const row = this.nodes.rowOf(node)
    const at = row && this.changes.locationOf(row)
    if (at) this.evicted.emit(at)
  }
}
