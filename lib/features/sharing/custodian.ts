import type { Job } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import type { Vfs } from '../../files/vfs.js'
import { hasArrived, hasLeft, isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import type { LeaveFinisher } from './leave-finisher.js'
import type { MemberUpkeep } from './member-upkeep.js'
import type { Reverter } from './reverter.js'

type Parts = Uses<
  'identity' | 'objects' | 'rows' | 'stores' | 'localContent' | 'log' | 'memberLog' | 'outbox'
>

const DELAY_MS = 50
const CLEAR_STEP = 256

/**
 * A background job that brings each store in line with its member log. It has commits that lie beyond a cut reverted,
 * has the entries signed that the log lacks, and finishes leaving a share.
 */
export class Custodian {
  /** A store has gone from this device. */
  readonly dropped = new Signal()
  readonly job: Job

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly upkeep: MemberUpkeep,
    private readonly reverter: Reverter,
    private readonly finisher: LeaveFinisher,
  ) {
    this.job = replica.jobs.addResumable('apply a change of members', () => this.step())
    const wake = (): void => this.job.wake(DELAY_MS)
    for (const signal of [
      replica.stores.changed,
      vfs.publisher.finished,
      vfs.mover.finished,
      reverter.rescued,
      sync.peers.peerAuthorized,
      sync.exchange.peerOpenedStore,
    ])
      signal.on(wake)
    sync.reports.arrived.on(() => replica.stores.all().some(hasLeft) && wake())
    for (const signal of [sync.exchange.advanced, replica.outbox.committed]) {
      signal.on(() => {
        if (replica.stores.all().length > 1 || replica.stores.root.access.revocations.length > 0) wake()
      })
    }
  }

  private step(): boolean {
    const { stores, objects, identity } = this.replica
    let more = false
    for (const store of stores.all()) {
      if (isClearing(store)) return this.clear(store)
      if (this.sync.exchange.isPulling(store.number) || this.vfs.mover.pending) continue
      if (this.finisher.copySome(store)) more = true
      else if (store.abandoned || objects.isAnchorDeleted(store.number)) {
        // A server makes no private copies.
        if (identity.isServer) stores.drop(store)
        else if (!this.reverter.isRescuing(store) && this.finisher.advance(store)) more = true
      } else if (hasArrived(store) || store.number === ROOT_STORE) {
        if (hasLeft(store) && !store.dismissedBy) stores.rejoin(store)
        this.reverter.begin(store)
        if (!store.dismissedBy) this.upkeep.update(store)
      }
    }
    return more || stores.all().some(isClearing)
  }

  private clear(store: Store): boolean {
    const { log, outbox, stores, objects, localContent, database, rows } = this.replica
    outbox.discard(store)
    if (rows.clearSome(store.number, CLEAR_STEP) || log.discardSome(store.log, CLEAR_STEP)) return true
    if (localContent.kept.clearSome(store.number, CLEAR_STEP)) return true
    const root = objects.rootFolder(store.number)
    if (objects.outer(root).slot) {
      if (store.abandoned) this.replica.memberLog.discard(store)
      stores.reopen(store)
    } else {
      rows.drop(root)
      this.replica.memberLog.discard(store)
      stores.remove(store)
      database.afterCommit(() => this.dropped.emit())
    }
    return true
  }
}
