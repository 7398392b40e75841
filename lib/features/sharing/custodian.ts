import type { Job } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import type { Vfs } from '../../files/vfs.js'
import { recordsIn } from '../../log/commit.js'
import { hasArrived, hasLeft, isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import {
  enrolmentsOf,
  membersOf,
  registerIn,
  roleIn,
  userRole,
  writes,
  type AccessRecord,
} from '../../members/access.js'
import { takesRightsAway } from '../../members/rights.js'
import type { UserId } from '../../model/ids.js'
import { MAX_DOTS } from '../../model/limits.js'
import { dotsOf, hasSeen, type Register, type Version } from '../../model/register.js'
import { joinVectors } from '../../model/version-vector.js'
import type { Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import { placeOf } from '../../tree/editor.js'
import type { Uses } from '../../tree/replica.js'
import type { Members } from './members.js'
import { findRefused, isByWriter } from './refusals.js'
import { isPublished, type Rescuer } from './rescue.js'
import type { Reverter } from './reverter.js'
import type { ShareLeaver } from './share-leaver.js'

type Parts = Uses<
  'identity' | 'objects' | 'rows' | 'stores' | 'localContent' | 'log' | 'accessLog' | 'outbox' | 'author'
>

const DELAY_MS = 50
const CLEAR_STEP = 256

/**
 * A background job that brings each store in line with its member list. It vouches for the commits of former
 * writers, has refused commits reverted, finishes leaving a share, and repeats in each share what
 * the user has said about their devices and servers.
 */
export class Custodian {
  /** A store has gone from this device. */
  readonly dropped = new Signal()
  readonly job: Job
  /** For each member list, the heads that the store had when `vouch` last looked at it. */
  private readonly checked = new WeakMap<Store['access'], string>()

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly members: Members,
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
        if (stores.mayWrite(store.number)) this.vouch(store)
        else this.revertRefused(store)
        if (store.number !== ROOT_STORE) this.repeatUserRecords(store)
      }
    }
    return stores.all().some(isClearing)
  }

  /**
   * Devices take a former writer's commit only if a present writer has built on it. So if this device has taken
   * such a commit, or a removal that others may dispute, it adds an empty commit on top.
   */
  private vouch(store: Store): void {
    const { log, identity, outbox } = this.replica
    const { access } = store
    const heads = log.heads(store)
    if (
      (access.members.length === 0 && access.revocations.length === 0) ||
      this.checked.get(access) === heads.join()
    )
      return
    this.checked.set(access, heads.join())
    this.replica.database.onRollback(() => this.checked.delete(access))
    if (!writes(roleIn(access, store.id, identity.certificate))) return
    const needed = heads.some((id) => {
      const head = log.get(store, id)
      const disputable = !!head && recordsIn(head).some(takesRightsAway)
      return head?.author !== identity.device && (disputable || !isByWriter(this.replica, store, id))
    })
    if (needed) outbox.commitNow(store, [])
  }

  /** A device that may not write cannot vouch, so it takes back the commits that the others will never take. */
  private revertRefused(store: Store): void {
    const { stores } = this.replica
    if (stores.ownRole(store.number)) this.reverter.revertUnpublished(store)
    // A removal may itself be among them. Then a writer still speaks to this device as to a member.
    const helps = (peer: Peer): boolean =>
      !!stores.ownRole(store.number) ||
      (!!peer.certificate &&
        writes(stores.roleOf(store, peer.certificate)) &&
        this.sync.exchange.hasOpened(peer, store))
    if (!this.sync.peers.in(store).some(helps)) return
    const refused = findRefused(this.replica, store)
    if (!refused || !isPublished(this.replica, this.vfs, store)) return
    const uninvited = refused.commits
      .flatMap(recordsIn)
      .flatMap((it) => (it.type === 'member' ? { user: it.user, dot: it.version.dot } : []))
    this.reverter.revert(store, refused.cut)
    stores.revertAccess(store, refused.access, uninvited)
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
    const same = registerIn(store.access.members, identity.user.id)?.heads.every(({ dot }) =>
      seen?.includes(dot),
    )
    if (same && stores.roleOf(store, identity.certificate)) {
      this.members.resign(store)
    }
  }

  /** The share became an ordinary folder, perhaps on a device that knew less of it than this one does. */
  private addToCopy(store: Store, seed: string): void {
    this.vfs.mover.copyShare(store.number, seed, { known: false })
    this.replica.stores.leave(store)
  }

  /** Repeats in a shared store what the user has said in their root store about their devices and servers. */
  private repeatUserRecords(store: Store): void {
    const { identity, stores, outbox, log } = this.replica
    const [own, user] = [stores.root.access, identity.user.id]
    const { access } = stores.latest(store)
    if (
      !userRole(access, store.id, user) ||
      !stores.roleOf(store, identity.certificate) ||
      log.length(store) === 0
    )
      return
    const records: AccessRecord[] = own.revocations
      .filter(({ device }) => !access.revocations.some((it) => it.user === user && it.device === device))
      .map((revocation) => ({ type: 'revoke', ...revocation }))
    const [wanted, present] = [own, access].map((it) => enrolmentsOf(it).filter((each) => each.user === user))
    for (const [key, register] of own.enrolments) {
      const server = key.slice(user.length) as UserId
      const active = !!wanted?.some((it) => it.server === server)
      if (active === !!present?.some((it) => it.server === server)) continue
      const version = this.repetition(register, registerIn(access.enrolments, key), active)
      if (!version) continue
      records.push({ type: 'enroll', user, server, version })
      for (const certificate of active ? identity.others() : [])
        if (certificate.user.id === server) records.push({ type: 'certificate', certificate })
    }
    if (records.length > 0) outbox.commitNow(store, records)
  }

  /**
   * The version that brings a share's record of an enrolment in line with the user's own, unless the share's is newer.
   * That happens when another of the user's devices has reached the share's members and not this device. A repeated
   * version keeps its dot, so each device can tell what the share has seen.
   */
  private repetition(
    own: Register<boolean>,
    shared: Register<boolean> | undefined,
    active: boolean,
  ): Version<boolean> | undefined {
    const heads = dotsOf(shared?.heads)
    const news = own.heads.find(({ dot, value }) => value === active && !hasSeen(shared, dot))
    if (news) return { ...news, follows: joinVectors(own.replaced, heads).slice(0, MAX_DOTS) }
    return heads.every((dot) => hasSeen(own, dot)) ? this.replica.author.version(shared, active) : undefined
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
      stores.remove(store)
      database.afterCommit(() => this.dropped.emit())
    }
    return true
  }
}
