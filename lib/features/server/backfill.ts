import { keyOf, refOf } from '../../log/keys.js'
import { userRole } from '../../members/access.js'
import { rootStoreOf } from '../../members/certificates.js'
import type { Content } from '../../model/content.js'
import type { Sync } from '../../sync/sync.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import type { Uses } from '../../tree/replica.js'
import { isQueued, type Row } from '../../tree/rows.js'

type Parts = Uses<'identity' | 'objects' | 'feed' | 'stores' | 'history' | 'placement' | 'grants'>

const MAX_REMEMBERED = 100_000

/**
 * Fetches the old and deleted versions of the files assigned to a server. The Collector fetches only current
 * ones.
 */
export class Backfill {
  /** Files with a version that may have been replaced or deleted before the Collector fetched it. */
  private readonly recent = new Set<string>()
  /** Files with old versions that no connected device had. They are asked for again when another connects. */
  private readonly unfetched = new Set<string>()
  private newPeer = false

  constructor(
    private readonly replica: Parts,
    private readonly sync: Sync,
  ) {
    const { history, feed } = replica
    feed.on((before, after) => {
      if (!after?.state.body || this.recent.size >= MAX_REMEMBERED) return
      const changed = before?.state.body !== after.state.body
      // A file that arrives already deleted, as in a snapshot, is never queued.
      const isPast =
        changed && (after.state.body.replaced.length > 0 || history.trashedSince(after) !== undefined)
      if (isPast || (isQueued(before) && !after.slot)) this.recent.add(keyOf(after))
    })
    history.extended.on((row) => this.recent.size < MAX_REMEMBERED && this.recent.add(keyOf(row)))
    sync.exchange.peerOpenedStore.on(() => (this.newPeer = true))
  }

  async fetchDue(): Promise<void> {
    const due = new Set([...this.recent, ...(this.newPeer ? this.unfetched : [])])
    this.newPeer = false
    for (const key of due) {
      this.recent.delete(key)
      this.unfetched.delete(key)
      await this.fetch(this.replica.objects.get(refOf(key)))
    }
  }

  async fetch(row: Row | undefined): Promise<void> {
    if (!row || !this.replica.placement.isAssignedHere(row) || this.replica.jobs.stopped) return
    const current = row.slot ? (row.state.body?.heads ?? []) : []
    for (const { dot, value } of this.replica.history.bodies(row)) {
      if (current.some((head) => head.dot === dot)) continue
      this.takeFromShares(row, value.content)
      await this.sync.collector.fetchContent(row, value.content).catch((error: unknown) => {
        if (this.unfetched.size < MAX_REMEMBERED) this.unfetched.add(keyOf(row))
        if (!(error instanceof NoSource)) throw error
      })
    }
  }

  /**
   * When a share becomes an ordinary folder, its old versions come to be listed in the user's root store. This server
   * may have their only copy, under the share. The user can read the share, so their root store may serve it too.
   */
  private takeFromShares(row: Row, content: Content): void {
    const { contents, stores, identity, grants, database } = this.replica
    const owners = contents.chunks.storesOf(content.hash) ?? []
    if (owners.length === 0 || owners.includes(row.store)) return
    const certificate = identity
      .others()
      .find(({ user }) => rootStoreOf(user.id) === stores.get(row.store)?.id)
    for (const share of owners.flatMap((number) => stores.get(number) ?? []))
      if (certificate && userRole(share.access, share.id, certificate.user.id))
        database.transact(() => grants.add(row, content, share.number))
  }
}
