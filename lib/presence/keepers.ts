import { membersOf, writes } from '../model/access.js'
import { recordsIn } from '../model/commit.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Replica } from '../replica/replica.js'
import type { Store } from '../replica/stores.js'
import { findUnaccepted } from '../sharing/acceptance.js'
import { isContribution } from '../sharing/rescue.js'
import type { Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import { keptElsewhere, type Copy } from './copies.js'

interface Doubts {
  readonly contents: ReadonlySet<Hash>
  readonly beyondLog: boolean
}

/**
 * Decides whose word counts before content is dropped. Viewers and servers let go of work that is refused, so
 * until the user's work has been accepted, only a device that may write can be relied on to keep it.
 */
export class Keepers {
  /** By store. Working them out reads the log, so they are kept until something that they rest on changes. */
  private readonly doubts = new Map<StoreNumber, Doubts>()

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
  ) {
    for (const signal of [
      sync.exchange.advanced,
      sync.reports.arrived,
      replica.outbox.committed,
      replica.stores.changed,
    ]) {
      signal.on(() => this.doubts.clear())
    }
  }

  /** Those that a connected device keeps. */
  confirm(copies: readonly Copy[]): Promise<Set<Copy>> {
    const { replica } = this
    const counts = (copy: Copy, { card }: Peer, store: Store): boolean =>
      (!!card && writes(replica.stores.roleOf(store, card))) || !this.mayBeRefused(copy)
    return keptElsewhere(replica, this.sync.peers, copies, { counts })
  }

  mayBeRefused({ row, content }: Copy): boolean {
    const store = this.replica.stores.get(row.store)
    if (!store) return false
    const { contents, beyondLog } = this.doubts.get(row.store) ?? this.doubtsIn(store)
    const heads = beyondLog ? (row.state.body?.heads ?? []) : []
    return contents.has(content.hash) || heads.some((head) => isContribution(this.replica, row, head))
  }

  /** A sole owner has nobody to take the right to write away. */
  private doubtsIn(store: Store): Doubts {
    const { user } = this.replica.identity
    const hasOtherOwner = membersOf(store.access).some(({ id, role }) => role === 'owner' && id !== user.id)
    const { commits = [], beyondLog = false } = hasOtherOwner
      ? findUnaccepted(this.replica, this.sync.reports, store)
      : {}
    const contents = new Set<Hash>()
    for (const commit of commits) {
      for (const record of recordsIn(commit))
        if (record.type === 'body') contents.add(record.version.value.content.hash)
    }
    const doubts = { contents, beyondLog }
    this.doubts.set(store.number, doubts)
    return doubts
  }
}
