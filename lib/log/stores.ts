import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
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
import type { DeviceId, Hash, StoreId, StoreNumber, UserId } from '../model/ids.js'
import type { Dot } from '../model/version-vector.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import { deleteSome, storeKey } from './keys.js'
import type { PresenceChoice } from './report.js'

export interface Store {
  readonly number: StoreNumber
  readonly id: StoreId
  /** Which commit log is its own. It gets a fresh one when it starts over. */
  readonly log: number
  readonly access: Access
  /** It has been level with some peer, so its member list is more than the start of a replay. */
  readonly arrived?: true
  /** It has started over and is not level with a peer yet. A commit made now would follow no member list. */
  readonly refetching?: true
  /** Users whom this device invited by commits that the others refused, with the versions that did so. */
  readonly uninvited?: readonly { readonly user: UserId; readonly dot: Dot }[]
  /** The resignations that its member list kept when it started over. It takes these commits again. */
  readonly resignations?: readonly Hash[]
  /** The first commit that this device signed after it had lost the right. Nobody takes it, or any that follows. */
  readonly forbidden?: Hash
  /** While it starts over: what this device had chosen to keep in it. */
  readonly marks?: readonly PresenceChoice[]
  /** The member who said that this device no longer belongs. */
  readonly dismissedBy?: DeviceId
  /** The user has left it, and what only this device had has been copied out. */
  readonly left?: true
  /** Its objects are being deleted, for good or to be fetched anew. Meanwhile it is not synced. */
  readonly clearing?: 'drop' | 'refetch'
}

export const ROOT_STORE = 1 as StoreNumber

/** The stores on this device, and who may do what in each. */
export class Stores {
  /** Inside the transaction. */
  readonly added = new Signal<[Store]>()
  /** After the transaction: a store has come or gone, or rights in one have changed. */
  readonly changed = new Signal()
  private readonly table: Table<Store>
  /** Users who are trusted to have a store until its own member list has arrived. */
  private readonly contacts: Table<true>
  private cached: Store[] | undefined

  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
  ) {
    this.table = context.database.table('stores')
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
    return this.get(ROOT_STORE) as Store
  }

  all(): readonly Store[] {
    return (this.cached ??= [...scan(this.table)].map(([, store]) => store))
  }

  byId(id: string): Store | undefined {
    return this.all().find((store) => store.id === id)
  }

  /** By the store's own member list, as far as this device knows it. */
  roleOf({ number }: Store, certificate: Certificate): Role | undefined {
    const store = this.get(number)
    return store && roleIn(store.access, store.id, certificate)
  }

  /** This device's. A device that was removed from its user keeps its own files, to change as it likes. */
  ownRole(number: StoreNumber): Role | undefined {
    const store = this.get(number)
    if (number === ROOT_STORE) return 'owner'
    if (!store?.arrived || store.dismissedBy || store.clearing) return undefined
    const role = this.roleOf(store, this.identity.certificate)
    return role && store.refetching ? 'viewer' : role
  }

  /** A store that the user has left may stay a while, hidden. Files that were open there take no more writes. */
  mayWrite(number: StoreNumber): boolean {
    return writes(this.ownRole(number)) && !this.get(number)?.left
  }

  /** Whether a device may be served from a store. */
  isMember({ number }: Store, certificate: Certificate): boolean {
    const store = this.get(number)
    if (!store || store.clearing || isRevoked(store.access, certificate)) return false
    if (certificate.user.id === this.identity.user.id) return !isRevoked(this.root.access, certificate)
    return !!this.roleOf(store, certificate)
  }

  /** Whether a device may be spoken to about a store. */
  mayRead({ number }: Store, certificate: Certificate): boolean {
    const store = this.get(number)
    if (!store || store.clearing || isRevoked(store.access, certificate)) return false
    if (this.isMember(store, certificate)) return true
    if (store.arrived || certificate.user.id === this.identity.user.id) return false
    // The user's Team Server has all the user's stores.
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

  markArrived(store: Store): void {
    deleteSome(this.contacts, store.id, MAX_MEMBERS)
    this.update(store, { arrived: true, refetching: undefined })
  }

  ensure(id: StoreId): Store {
    const known = this.byId(id)
    if (known) return known
    const { counters } = this.context
    const number = counters.next('store') as StoreNumber
    const store = this.save({ number, id, log: counters.next('log'), access: NO_ACCESS })
    this.added.emit(store)
    return store
  }

  update({ number }: Store, changes: Partial<Omit<Store, 'number'>>): Store {
    return this.save({ ...(this.get(number) as Store), ...changes })
  }

  /** Keeps the store's objects and starts an empty log for them. */
  restartLog(store: Store, changes: Partial<Omit<Store, 'number'>>): Store {
    return this.update(store, { ...changes, log: this.context.counters.next('log') })
  }

  remove(store: Store): void {
    this.table.delete(storeKey(store.number))
    this.announceChange()
  }

  private save(store: Store): Store {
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
