import { FileError } from '../base/errors.js'
import { bodyKey } from '../model/branches.js'
import type { Content } from '../model/content.js'
import type { Collector } from '../sync/collector/collector.js'
import { usableFor } from '../sync/transfer/download.js'
import type { Uses } from '../tree/replica.js'
import { isHeld, type Row } from '../tree/rows.js'
import type { Edits } from './edits.js'
import type { FileNode, Nodes } from './nodes.js'
import { OPEN_INTERVAL_MS, type Publisher } from './publisher.js'

/**
 * Makes sure that a draft begins only on a base whose bytes are all here. Otherwise the version that it becomes
 * would depend on chunks that other devices may drop, and a write that was acknowledged could be readable nowhere.
 */
export class BaseFetcher {
  private readonly fetching = new Map<FileNode, Promise<void>>()

  constructor(
    private readonly replica: Uses<'objects' | 'history' | 'localContent'>,
    private readonly nodes: Nodes,
    private readonly edits: Edits,
    private readonly publisher: Publisher,
    private readonly collector: Pick<Collector, 'fetchContent'>,
  ) {}

  /** Fetches the node's base if need be, and begins its draft. The draft then keeps the base from being collected. */
  fetch(node: FileNode): Promise<void> | undefined {
    const needed = this.neededBy(node)
    if (!needed) return undefined
    let fetching = this.fetching.get(node)
    if (!fetching) {
      fetching = this.fetchAndBegin(node, needed.row, needed.content).finally(() =>
        this.fetching.delete(node),
      )
      this.fetching.set(node, fetching)
    }
    return fetching
  }

  /** Throws unless every chunk of the node's base is here. */
  check(node: FileNode): void {
    const needed = this.neededBy(node)
    if (!needed) return
    const isHere = usableFor(this.replica, needed.row, bodyKey(needed))
    for (const { hash } of this.replica.contents.walk(needed.content))
      if (!isHere(hash)) throw new FileError('EIO', 'The rest of this file is not on this device')
  }

  /** The base of a node that has no draft yet, unless it is known to be here. */
  private neededBy(node: FileNode): { row: Row; content: Content } | undefined {
    const row = node.edit ? undefined : this.nodes.rowOf(node)
    const { body } = node.base
    return row && !isHeld(row, body) ? { row, content: body.content } : undefined
  }

  private async fetchAndBegin(node: FileNode, row: Row, content: Content): Promise<void> {
    const { history, database } = this.replica
    const release = history.keep([content])
    try {
      await this.collector.fetchContent(row, content)
      if (this.neededBy(node)?.content.hash !== content.hash) return
      // The chunks were fetched for `row`'s store, and the file may have moved to another meanwhile.
      const now = this.nodes.rowOf(node)
      database.transact(() => this.edits.set(node, now, { ...this.edits.begin(node, now), store: row.store }))
      this.publisher.publishIn(node, OPEN_INTERVAL_MS)
    } finally {
      release()
    }
  }
}
