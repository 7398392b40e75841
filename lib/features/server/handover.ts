import type { Hash } from '../../model/ids.js'
import type { Peers } from '../../sync/peers.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import type { Uses } from '../../tree/replica.js'
import { isQueued, lackingBranches, type Row } from '../../tree/rows.js'
import { askForReceipts, currentContentOf, type RowContent } from '../selective/receipts.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'copies'
  | 'stores'
  | 'history'
  | 'placement'
  | 'localContent'
  | 'entries'
  | 'log'
  | 'outbox'
  | 'author'
  | 'editor'
>

/**
 * Moves files between the servers of a farm when their placement changes. A server gives up a file that is no
 * longer assigned to it only after every server that should have the file has said that it does.
 */
export class Handover {
  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
  ) {}

  /**
   * After the placement has changed: queues a file that is now assigned here, or takes one that is not off the
   * queue.
   */
  reconsider(row: Row): void {
    const { localContent, database, placement } = this.replica
    const own = placement.isAssignedHere(row)
    const wanted = own && lackingBranches(row).length > 0
    const regained = own && placement.isReleased(row)
    if (!regained && wanted === isQueued(row)) return
    database.transact(() => {
      if (regained) placement.setReleased(row, false)
      if (wanted !== isQueued(row)) localContent.review(row)
    })
  }

  /** Whether the file is assigned elsewhere, and some version of it is still here. */
  isSurplus(row: Row): boolean {
    const { placement, history } = this.replica
    if (placement.isAssignedHere(row) || placement.isReleased(row)) return false
    return history.bodies(row).some(({ value }) => this.isHere(row, value.content.hash))
  }

  /** Gives up those of the files that their new servers confirm having. Returns how many. */
  async release(rows: Row[]): Promise<number> {
    const { localContent, objects, database, placement } = this.replica
    const { epoch } = placement
    const copies = new Map<Row, RowContent[]>()
    for (const row of rows) copies.set(row, await this.wholeCopiesOf(row))
    const kept = await askForReceipts(this.replica, this.peers, [...copies.values()].flat(), {
      enough: ({ row }, peers) =>
        placement.keepers(row).every((server) => peers.some(({ device }) => device === server)),
    })
    // If this server was a keeper meanwhile, those that said yes may have let go on its word.
    if (epoch !== placement.epoch) return 0
    const confirmed = [...copies].filter(
      ([row, whole]) => !placement.isAssignedHere(row) && whole.every((copy) => kept.has(copy)),
    )
    database.transact(() => {
      for (const [listed, whole] of confirmed) {
        const row = objects.get(listed)
        if (!row) continue
        localContent.letGo(
          row,
          whole.map(({ content }) => content),
        )
        placement.setReleased(row, true)
      }
    })
    return confirmed.length
  }

  private async wholeCopiesOf(row: Row): Promise<RowContent[]> {
    const whole: RowContent[] = []
    const current = currentContentOf(row).map(({ content }) => content.hash)
    for (const { content } of this.replica.history.bodies(row).map(({ value }) => value)) {
      if (content.size > 0 && !(await firstAbsent(this.replica, content, (hash) => this.isHere(row, hash))))
        whole.push({ row, object: row.id, content, past: !current.includes(content.hash) })
    }
    return whole
  }

  private isHere({ store }: Row, hash: Hash): boolean {
    return this.replica.contents.chunks.isIn(hash, store)
  }
}
