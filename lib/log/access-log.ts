import { must } from '../base/assert.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Table } from '../db/database.js'
import { accessKey, accessOf, joinAccess, NO_ACCESS, type Access } from '../members/access.js'
import { deviceOf, isGenuine } from '../members/certificates.js'
import { isAccessRecord, type StoreRecord } from '../members/rights.js'
import type { Hash } from '../model/ids.js'
import type { CommitLog } from './commit-log.js'
import { copyOfCommit, type Commit, type SignedCommit } from './commit.js'
import { certificateLayout, type Identity } from './identity.js'
import { MAX_APPOINTMENTS, type Introduction } from './snapshot.js'
import { ROOT_STORE, type Store, type Stores } from './stores.js'
import { appoints } from './succession.js'

/**
 * An appointment is a commit that made someone an owner. This is several times the usual size of one, and small
 * enough that all of them fit in a snapshot's header.
 */
const MAX_APPOINTMENT_BYTES = 4096

/**
 * Remembers the member list as it stood after each commit, because a commit is judged by the list that its
 * parents had. Few commits change the list, so each distinct list is stored once, under a key.
 */
export class AccessLog {
  /** Emitted inside the transaction that adds a commit to the log. */
  readonly appended = new Signal<[Store, readonly StoreRecord[]]>()
  private readonly introductions: Table<Introduction>
  private readonly appointments: Table<SignedCommit>
  private readonly states: Table<Access>
  private readonly keys = new WeakMap<Access, string>()

  constructor(
    database: Database,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
  ) {
    this.introductions = database.table('introductions', certificateLayout<Introduction>())
    this.appointments = database.table('appointments')
    this.states = database.table('access states')
  }

  /** The member list after a commit. Undefined if the commit is not known. */
  after(store: Store, commit: Hash): Access | undefined {
    const key = this.log.accessKeyOf(store, commit)
    return key === undefined ? undefined : this.stateOf(store, key)
  }

  stateOf(store: Store, key: string): Access {
    const state = key === '' ? NO_ACCESS : must(this.states.get(store.id + key), 'a member list is kept')
    this.keys.set(state, key)
    return state
  }

  /** Stores a member list, and returns its key. */
  keep(store: Store, state: Access): string {
    const key = this.keyOf(state)
    if (key !== '' && !this.states.get(store.id + key)) this.states.put(store.id + key, state)
    return key
  }

  introduce(store: Store, { certificate, store: source }: Introduction): void {
    this.introductions.put(store.id + deviceOf(certificate) + (source ?? ''), { certificate, store: source })
    this.identity.learn(certificate)
    if (source && store.number === ROOT_STORE) this.stores.addContact(source, certificate.user.id)
  }

  introductionsIn(store: Store): Introduction[] {
    return [...scan(this.introductions, store.id)].map(([, introduction]) => introduction)
  }

  /** Keeps a commit that made someone an owner, for snapshots to carry after it has left the log. */
  keepAppointment(store: Store, { id, signed }: Commit): void {
    if (signed.envelope.length + signed.body.length <= MAX_APPOINTMENT_BYTES)
      this.appointments.put(store.id + id, copyOfCommit(signed))
  }

  /**
   * Leaves out any appointment that the log does not know: after a reset, the table may still hold a refused one.
   */
  appointmentsIn(store: Store): SignedCommit[] {
    return this.appointments
      .range({ prefix: store.id, limit: MAX_APPOINTMENTS })
      .flatMap(([key, signed]) => (this.log.has(store, key.slice(store.id.length) as Hash) ? signed : []))
  }

  join(states: readonly Access[]): Access {
    const [first = NO_ACCESS, ...rest] = new Map(states.map((state) => [this.keyOf(state), state])).values()
    return rest.reduce(joinAccess, first)
  }

  extend(past: Access, records: readonly StoreRecord[]): Access {
    return records.filter(isAccessRecord).map(accessOf).reduce(joinAccess, past)
  }

  /** Adds a commit to the log, and what it says of members to the store. */
  append(store: Store, commit: Commit, records: readonly StoreRecord[]): void {
    store = this.stores.latest(store)
    const past = this.join(
      commit.parents.map((parent) => must(this.after(store, parent), 'parents come first')),
    )
    const state = this.extend(past, records)
    this.log.append(store, commit, this.keep(store, state))
    for (const record of records)
      if (record.type === 'certificate' && isGenuine(record.certificate)) this.introduce(store, record)
    if (records.some(appoints)) this.keepAppointment(store, commit)
    this.appended.emit(store, records)
    if (state !== past) this.stores.learnAccess(store, [state])
  }

  private keyOf(state: Access): string {
    const key = this.keys.get(state) ?? accessKey(state)
    this.keys.set(state, key)
    return key
  }
}
