import { accessKey, accessOf, joinAccess, NO_ACCESS, type Access } from '../model/access.js'
import { deviceOf, isGenuine } from '../model/cards.js'
import type { Introduction } from '../model/checkpoint.js'
import type { Commit } from '../model/commit.js'
import type { StoreRecord } from '../model/commit-body.js'
import type { Hash } from '../model/ids.js'
import { isAccessRecord } from '../model/rights.js'
import { scan, type Table } from '../storage/database.js'
import type { CommitLog } from './commit-log.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import { Signal } from './signal.js'
import { ROOT_STORE, type Store, type Stores } from './stores.js'

/** The member list as it stood after each commit. Few commits change it, so most share one stored state. */
export class AccessLog {
  /** Inside the transaction. */
  readonly appended = new Signal<[Store, readonly StoreRecord[]]>()
  private readonly introductions: Table<Introduction>
  private readonly states: Table<Access>
  private readonly keys = new WeakMap<Access, string>()

  constructor(
    context: Context,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
  ) {
    this.introductions = context.database.table('introductions')
    this.states = context.database.table('access states')
  }

  /** Undefined if the commit is not here. */
  after(store: Store, commit: Hash): Access | undefined {
    const key = this.log.accessKeyOf(store, commit)
    return key === undefined ? undefined : this.stateOf(store, key)
  }

  stateOf(store: Store, key: string): Access {
    const state = key === '' ? NO_ACCESS : (this.states.get(store.id + key) as Access)
    this.keys.set(state, key)
    return state
  }

  /** Returns the state's key. */
  keep(store: Store, state: Access): string {
    const key = this.keyOf(state)
    if (key !== '' && !this.states.get(store.id + key)) this.states.put(store.id + key, state)
    return key
  }

  introduce(store: Store, { card, store: source }: Introduction): void {
    this.introductions.put(store.id + deviceOf(card) + (source ?? ''), { card, store: source })
    this.identity.learn(card)
    if (source && store.number === ROOT_STORE) this.stores.addContact(source, card.user.id)
  }

  introductionsIn(store: Store): Introduction[] {
    return [...scan(this.introductions, store.id)].map(([, introduction]) => introduction)
  }

  join(states: readonly Access[]): Access {
    const [first = NO_ACCESS, ...rest] = new Map(states.map((state) => [this.keyOf(state), state])).values()
    return rest.reduce(joinAccess, first)
  }

  extend(past: Access, records: readonly StoreRecord[]): Access {
    return records.filter(isAccessRecord).map(accessOf).reduce(joinAccess, past)
  }

  /** Adds a commit to the log, and what it says of members to the store. */
  append({ number }: Store, commit: Commit, records: readonly StoreRecord[]): void {
    const store = this.stores.get(number) as Store
    const past = this.join(commit.parents.map((parent) => this.after(store, parent) as Access))
    const state = this.extend(past, records)
    this.log.append(store, commit, this.keep(store, state))
    for (const record of records)
      if (record.type === 'card' && isGenuine(record.card)) this.introduce(store, record)
    this.appended.emit(store, records)
    if (state !== past) this.stores.update(store, { access: joinAccess(store.access, state) })
  }

  private keyOf(state: Access): string {
    const key = this.keys.get(state) ?? accessKey(state)
    this.keys.set(state, key)
    return key
  }
}
