import type { Job } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import type { Vfs } from '../../files/vfs.js'
import { hasArrived, hasLeft, isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import { membersOf } from '../../members/access.js'
import type { Sync } from '../../sync/sync.js'
import { placeOf } from '../../tree/editor.js'
import type { Uses } from '../../tree/replica.js'
import type { MemberUpkeep } from './member-upkeep.js'
import type { Members } from './members.js'
import { isPublished, type Rescuer } from './rescue.js'
import type { Reverter } from './reverter.js'
import type { ShareLeaver } from './share-leaver.js'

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
    private readonly members: Members,
    private readonly upkeep: MemberUpkeep,
    private readonly leaver: ShareLeaver,
    private readonly reverter: Reverter,
    private readonly rescuer: Rescuer,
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
    const { stores, objects } = this.replica
    for (const store of stores.all()) {
      if (isClearing(store)) return this.clear(store)
      if (this.sync.exchange.isPulling(store.number) || this.vfs.mover.pending) continue
      const anchor = objects.outer(objects.rootFolder(store.number))
      if (store.number !== ROOT_STORE && !anchor.slot && anchor.state.place) this.finishLeaving(store)
      else if (!store.dismissedBy && (hasArrived(store) || store.number === ROOT_STORE)) {
        if (hasLeft(store)) stores.rejoin(store)
        this.revertInvalid(store)
        this.upkeep.update(store)
      }
    }
    return stores.all().some(isClearing)
  }

  /** A device that is out itself reverts nothing, so its folder stays as it was. */
  private revertInvalid(store: Store): void {
    const { stores, identity, memberLog } = this.replica
    if (!stores.roleOf(store, identity.certificate)) return
    if (!stores.mayWrite(store.number)) this.reverter.revertUnpublished(store)
    this.reverter.revert(store, memberLog.cut(store))
  }

  /**
   * The user has left the share, on this device or another. The store stays, hidden, until another member has
   * heard.
   */
  private finishLeaving(store: Store): void {
    const { identity, stores, objects } = this.replica
    if (identity.isServer) stores.drop(store)
    if (identity.isServer || !isPublished(this.replica, this.vfs, store) || this.reverter.isRescuing(store))
      return
    const seed = this.leaver.copySeedOf(store)
    if (!hasLeft(store) && seed) return this.addToCopy(store, seed)
    if (!hasLeft(store)) {
      this.rescuer.keepUndelivered(store, this.leaver.atRiskIfDropped(store))
      this.rescuer.keepPast(store)
      store = stores.leave(store)
    }
    const others = membersOf(store.access).filter(({ id }) => id !== identity.user.id)
    if (store.dismissedBy || others.length === 0) {
      // When the last members leave at the same moment, each counted on the other to keep the files.
      if (!seed && others.length === 0 && stores.ownRole(store.number))
        this.rescuer.keepUndelivered(store, 'all')
      stores.drop(store)
      return
    }
    // The device that left knew of no other member, so it did not wait for them to fetch the files.
    if (seed && this.leaver.isBeingFetched(store)) return
    // A later invitation is not undone by an earlier leaving.
    const { seen } = placeOf(objects.outer(objects.rootFolder(store.number)))
    const same = this.members.admissions(store).every((dot) => seen?.includes(dot))
    // Nobody fetches from a device that has left, so some member must have its last commits first.
    if (same && stores.roleOf(store, identity.certificate) && this.leaver.isLevelWithMember(store))
      this.members.resign(store)
  }

  /** The share became an ordinary folder, perhaps on a device that knew less of it than this one does. */
  private addToCopy(store: Store, seed: string): void {
    this.vfs.mover.copyShare(store.number, seed, { known: false })
    this.replica.stores.leave(store)
  }

  private clear(store: Store): boolean {
    const { log, outbox, stores, objects, localContent, database, rows } = this.replica
    outbox.discard(store)
    if (rows.clearSome(store.number, CLEAR_STEP) || log.discardSome(store.log, CLEAR_STEP)) return true
    if (localContent.kept.clearSome(store.number, CLEAR_STEP)) return true
    const root = objects.rootFolder(store.number)
    if (objects.outer(root).slot) {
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
