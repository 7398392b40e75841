import { FileError } from '../base/errors.js'
import type { Ref } from '../log/keys.js'
import { bodyKey } from '../model/branches.js'
import type { Content } from '../model/content.js'
import { usableFor } from '../sync/transfer/download.js'
import { isHeld } from '../tree/holding.js'
import type { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Node, Nodes } from './nodes.js'
import { OPEN_INTERVAL_MS, type Publisher } from './publisher.js'

/**
 * Sees to it that a draft begins only on a base whose bytes are all here. Otherwise the version that it becomes
 * would depend on chunks that other devices may drop, and a write that was acknowledged could be readable nowhere.
 */
export class BaseFetcher {
  private readonly fetching = new Map<Node, Promise<void>>()

  /** `fetchContent` brings all of a content here, or rejects. */
  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly publisher: Publisher,
    private readonly fetchContent: (ref: Ref, content: Content) => Promise<void>,
  ) {}

  /** Fetches the node's base if need be, and begins its draft, which keeps the base from then on. */
  fetch(node: Node): Promise<void> | undefined {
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

  /** Throws unless the node can be changed now. */
  check(node: Node): void {
    const needed = this.neededBy(node)
    if (!needed) return
    const isHere = usableFor(this.replica, needed.row, bodyKey(needed))
    for (const { hash } of this.replica.contents.walk(needed.content))
      if (!isHere(hash)) throw new FileError('EIO', 'The rest of this file is not on this device')
  }

  /** The base of a node that has no draft yet, unless it is known to be here. */
  private neededBy(node: Node): { row: Row; content: Content } | undefined {
    const row = node.edit ? undefined : this.nodes.rowOf(node)
    const body = node.base?.body
    return row && body && !isHeld(row, body) ? { row, content: body.content } : undefined
  }

  private async fetchAndBegin(node: Node, row: Row, content: Content): Promise<void> {
    const { history, database } = this.replica
    const release = history.keep([content])
    try {
      await this.fetchContent(row, content)
      if (this.neededBy(node)?.content.hash !== content.hash) return
      database.transact(() =>
        this.publisher.setEdit(node, { ...this.publisher.begin(node), store: row.store }),
      )
      this.publisher.publishIn(node, OPEN_INTERVAL_MS)
    } finally {
      release()
    }
  }
}
