/**
 * A store is the unit of replication: a user's own files (the root store), or one shared folder.
 * On each device it is in one of four states. Each arrow is a method of `Stores`.
 *
 *                 caughtUp
 *     joining ───────────► ready
 *
 *                      leave         drop             remove
 *     joining, ready ◄─────► left ───────► dropping ───────► (gone)
 *                     rejoin
 *
 * A store that was left goes on syncing, so `caughtUp` changes the state that it would return to. A Team Server
 * drops a store without leaving it first. If the user is invited again during a drop, `reopen` takes the place of
 * `remove`. `rebind` makes the root store join anew.
 */
import { assert, must } from '../base/assert.js'
import { Signal } from '../base/signal.js'
import { scan, type Layout, type Table } from '../db/database.js'
import {
  isRevoked,
  MAX_MEMBERS,
  NO_ACCESS,
  roleIn,
  writes,
  type Access,
  type Role,
} from '../members/access.js'
import { rootStoreOf, type Certificate } from '../members/certificates.js'
import type { DeviceId, StoreId, StoreNumber, UserId } from '../model/ids.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import { deleteSome, storeKey } from './keys.js'

type Syncing =
  /** It has never caught up with a peer, so it may have only the start of its member log. */
  { readonly type: 'joining' } | { readonly type: 'ready' }

/** The user has left the folder, and what only this device had has been copied out. The store is hidden. */
type Left = { readonly type: 'left'; readonly from: Syncing }

export type StoreState =
  | Syncing
  | Left
  /** Its objects are being deleted for good. */
  | { readonly type: 'dropping'; readonly from: Syncing | Left }

export interface Store {
  readonly number: StoreNumber
  readonly id: StoreId
  /** The number of its commit log. It gets an empty log with a new number when it is reopened or rebound. */
  readonly log: number
  readonly access: Access
  readonly state: StoreState

  /**
   * A member's device that has agreed with this one's member log that this one is out. It does not depend on the state:
   * a store can be left while it is dismissed.
   */
  readonly dismissedBy?: DeviceId

  /**
   * The user has left it after a split, with nobody on their side to tell. So it is dropped without waiting for a member
   * to hear. Its member log goes even if the user has been invited again, since that would keep it on the old side.
   */
  readonly abandoned?: true
}

export const ROOT_STORE = 1 as StoreNumber

/** Whether the store has ever caught up with a peer, so that its member list can be relied on. */
export function hasArrived({ state }: Store): boolean {
  return syncingOf(state).type === 'ready'
}

/** Whether the store is being fetched for the first time. */
export function isCatchingUp(store: Store): boolean {
  return !isClearing(store) && !hasArrived(store)
}

/** Whether the store's objects are being deleted. Meanwhile it is neither synced nor checked. */
export function isClearing(store: Store | undefined): boolean {
  return store?.state.type === 'dropping'
}

export function hasLeft({ state }: Store): boolean {
  return (state.type === 'dropping' ? state.from : state).type === 'left'
}

/** The state that a store returns to when it is rejoined or reopened. */
function syncingOf(state: StoreState): Syncing {
  return 'from' in state ? syncingOf(state.from) : state
}

function isSyncing(state: StoreState): state is Syncing {
  return syncingOf(state) === state
}

/** A store as it lies in the database, with its state spread over flags. */
interface StoredStore extends Omit<Store, 'state'> {
  readonly arrived?: true
  readonly left?: true
  readonly clearing?: 'drop'
}

export const storeLayout = {
  pack(store: Store): StoredStore {
    const { state, ...rest } = store
    return {
      ...rest,
      ...(hasArrived(store) && { arrived: true }),
      ...(hasLeft(store) && { left: true }),
      ...(state.type === 'dropping' && { clearing: 'drop' }),
    }
  },
  unpack({ arrived, left, clearing, ...rest }: StoredStore): Store {
    const syncing: Syncing = { type: arrived ? 'ready' : 'joining' }
    const from: Syncing | Left = left ? { type: 'left', from: syncing } : syncing
    return { ...rest, state: clearing ? { type: 'dropping', from } : from }
  },
} satisfies Layout<Store>

/** The stores on this device, and who may do what in each. */
export class Stores {
  /** Emitted inside the transaction that adds a store. */
  readonly added = new Signal<[Store]>()
  /** Emitted after a transaction that added, changed or removed a store. */
  readonly changed = new Signal()
  private readonly table: Table<Store>
  /** Users from whom a store may be fetched before its member list has arrived, such as the inviter. */
  private readonly contacts: Table<true>
  private cached: Store[] | undefined

  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
  ) {
    this.table = context.database.table<Store>('stores', storeLayout)
    this.contacts = context.database.table('contacts')
  }

  /** Makes the root store of a new device. */
  open(): void {
    if (!this.get(ROOT_STORE))
      this.context.database.transact(() => this.ensure(rootStoreOf(this.identity.user.id)))
  }

  get(number: StoreNumber): Store | undefined {
    return this.table.get(storeKey(number))
  }

  get root(): Store {
    return this.latest({ number: ROOT_STORE })
  }

  /** A `Store` is a value, so one that was read before a change is out of date. This reads it again. */
  latest({ number }: Pick<Store, 'number'>): Store {
    return must(this.get(number), 'a store in use has not been removed')
  }

  /**
   * Whether the store still has the same log, and is not being cleared. Work that has awaited something checks this
   * before it goes on.
   */
  isIntact({ number, log }: Store): boolean {
    const now = this.get(number)
    return now?.log === log && !isClearing(now)
  }

  all(): readonly Store[] {
    return (this.cached ??= [...scan(this.table)].map(([, store]) => store))
  }

  byId(id: string): Store | undefined {
    return this.all().find((store) => store.id === id)
  }

  /** A device's role by the store's member list, as far as this device knows the list. */
  roleOf({ number }: Store, certificate: Certificate): Role | undefined {
    const store = this.get(number)
    return store && roleIn(store.access, store.id, certificate)
  }

  /** This device's role. Even a device that its user has removed may go on changing its own root store. */
  ownRole(number: StoreNumber): Role | undefined {
    const store = this.get(number)
    if (number === ROOT_STORE) return 'owner'
    if (!store || !hasArrived(store) || store.dismissedBy || isClearing(store)) return undefined
    return this.roleOf(store, this.identity.certificate)
  }

  /** A store that the user has left may stay a while, hidden. Files that were open there take no more writes. */
  mayWrite(number: StoreNumber): boolean {
    return writes(this.ownRole(number)) && !hasLeft(this.latest({ number }))
  }

  /** Whether a device may be served from a store. */
  isMember({ number }: Store, certificate: Certificate): boolean {
    const store = this.get(number)
    if (!store || isClearing(store) || isRevoked(store.access, certificate)) return false
    if (certificate.user.id === this.identity.user.id) return !isRevoked(this.root.access, certificate)
    return !!this.roleOf(store, certificate)
  }

  /** Whether this device may talk to another about a store: a member, or a contact until the store has arrived. */
  mayRead({ number }: Store, certificate: Certificate): boolean {
    const store = this.get(number)
    if (!store || isClearing(store) || isRevoked(store.access, certificate)) return false
    if (this.isMember(store, certificate)) return true
    if (hasArrived(store) || certificate.user.id === this.identity.user.id) return false
    // A member of the root store is the user's Team Server, which has all the user's stores.
    return !!this.contacts.get(store.id + certificate.user.id) || !!this.roleOf(this.root, certificate)
  }

  sharedWith(certificate: Certificate): Store[] {
    return this.all().filter((store) => this.mayRead(store, certificate))
  }

  addContact(store: StoreId, user: UserId): void {
    if (this.contacts.get(store + user)) return
    this.contacts.put(store + user, true)
    this.announceChange()
  }

  /** Returns the store with this id, and adds it as `joining` if it is new. */
  ensure(id: StoreId): Store {
    const known = this.byId(id)
    if (known) return known
    const { counters } = this.context
    const number = counters.next('store') as StoreNumber
    const state = { type: 'joining' } as const
    const store = this.save({ number, id, log: counters.next('log'), access: NO_ACCESS, state })
    this.added.emit(store)
    return store
  }

  /** Marks a store as complete. Call it once this device has all that some peer has, or has just founded the store. */
  caughtUp(store: Store): Store {
    const now = this.latest(store)
    assert(isCatchingUp(now), 'a store that catches up was being fetched')
    deleteSome(this.contacts, now.id, MAX_MEMBERS)
    const ready = { type: 'ready' } as const
    return this.save({ ...now, state: hasLeft(now) ? { type: 'left', from: ready } : ready })
  }

  leave(store: Store): Store {
    const now = this.latest(store)
    assert(
      isSyncing(now.state) && now.number !== ROOT_STORE,
      'a store that is left is a share that was syncing',
    )
    return this.save({ ...now, state: { type: 'left', from: now.state } })
  }

  rejoin(store: Store): Store {
    const now = this.latest(store)
    assert(now.state.type === 'left', 'a store that is rejoined was left')
    return this.save({ ...now, state: now.state.from })
  }

  drop(store: Store): Store {
    const { state, ...rest } = this.latest(store)
    assert(rest.number !== ROOT_STORE, 'the root store is never dropped')
    assert(isSyncing(state) || state.type === 'left', 'a store that is dropped is not being cleared already')
    return this.save({ ...rest, state: { type: 'dropping', from: state } })
  }

  /** The store's objects and log have been deleted, and it is to be fetched again. */
  reopen(store: Store): Store {
    const now = this.latest(store)
    assert(isClearing(now), 'a store that is reopened was being cleared')
    const log = this.context.counters.next('log')
    return this.save({
      ...now,
      log,
      state: syncingOf(now.state),
      dismissedBy: undefined,
      ...(now.abandoned && { state: { type: 'joining' }, access: NO_ACCESS, abandoned: undefined }),
    })
  }

  abandon(store: Store): Store {
    return this.save({ ...this.latest(store), abandoned: true })
  }

  remove(store: Store): void {
    assert(this.latest(store).state.type === 'dropping', 'a store that is removed was being dropped')
    this.table.delete(storeKey(store.number))
    this.announceChange()
  }

  /** This device has been linked to another user. Its root store keeps its objects, and takes that user's id. */
  rebind(id: StoreId): Store {
    const state = { type: 'joining' } as const
    return this.save({ ...this.root, id, log: this.context.counters.next('log'), access: NO_ACCESS, state })
  }

  dismiss(store: Store, by: DeviceId): Store {
    const now = this.latest(store)
    assert(!isClearing(now), 'no peer is heard about a store that is being cleared')
    return this.save({ ...now, dismissedBy: by })
  }

  /** Withdraws a dismissal, if there is one. */
  readmit(store: Store): Store {
    return this.save({ ...this.latest(store), dismissedBy: undefined })
  }

  /** For `MemberLog`, which works the list out. */
  setAccess(store: Store, access: Access): Store {
    return this.save({ ...this.latest(store), access })
  }

  /** Only this class and the upgrade of old homes call this. */
  save(store: Store): Store {
    this.table.put(storeKey(store.number), store)
    this.announceChange()
    return store
  }

  private announceChange(): void {
    this.cached = undefined
    this.context.database.onRollback(() => (this.cached = undefined))
    this.context.database.afterCommit(() => this.changed.emit())
  }
}
