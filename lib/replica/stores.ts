import { rootStoreOf, type Card } from '../model/cards.js'
import { ROOT, type StoreId, type StoreNumber } from '../model/ids.js'
import { scan, type Table } from '../storage/database.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import type { Objects } from './objects.js'
import { storeKey, type Row } from './rows.js'
import { Signal } from './signal.js'

export interface Store {
  readonly number: StoreNumber
  readonly id: StoreId
  /** Which commit log is its own. It gets a fresh one when its id changes. */
  readonly log: number
}

export type Role = 'owner' | 'editor' | 'viewer'

export const ROOT_STORE = 1 as StoreNumber

/** The stores on this device, and who may do what in each. */
export class Stores {
  /** After the transaction: a store has come or gone, or rights in one have changed. */
  readonly changed = new Signal()
  private readonly table: Table<Store>

  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
    private readonly objects: Objects,
  ) {
    this.table = context.database.table('stores')
    if (!this.get(ROOT_STORE)) context.database.transact(() => this.add(rootStoreOf(identity.user.id)))
  }

  get(number: StoreNumber): Store | undefined {
    return this.table.get(storeKey(number))
  }

  get root(): Store {
    return this.get(ROOT_STORE) as Store
  }

  rootFolder(store = ROOT_STORE): Row {
    return this.objects.reload({ store, id: ROOT })
  }

  all(): Store[] {
    return [...scan(this.table)].map(([, store]) => store)
  }

  byId(id: StoreId): Store | undefined {
    return this.all().find((store) => store.id === id)
  }

  roleOf(store: Store, card: Card): Role | undefined {
    return store.id === rootStoreOf(card.user.id) ? 'owner' : undefined
  }

  mayWrite(number: StoreNumber): boolean {
    const store = this.get(number)
    const role = store && this.roleOf(store, this.identity.card)
    return role === 'owner' || role === 'editor'
  }

  /** The stores that both this device and the card's may read. */
  sharedWith(card: Card): Store[] {
    return this.all().filter((store) => this.roleOf(store, card))
  }

  /** Keeps the store's objects and starts an empty log for them. */
  changeId(store: Store, id: StoreId): void {
    this.save({ ...store, id, log: this.context.counters.next('log') })
  }

  private add(id: StoreId): void {
    const { counters, env } = this.context
    const number = counters.next('store') as StoreNumber
    this.save({ number, id, log: counters.next('log') })
    const touched = BigInt(Math.floor(env.clock.now())) * 1_000_000n
    this.objects.put({ ...this.objects.blank({ store: number, id: ROOT }), touched })
  }

  private save(store: Store): void {
    this.table.put(storeKey(store.number), store)
    this.context.database.afterCommit(() => this.changed.emit())
  }
}
