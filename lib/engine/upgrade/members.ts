/**
 * Format 1 kept members as records in a store's commits, and their join in the store's row. Here that list becomes the
 * store's prior list, and an owner's device opens the member log with it.
 */
import type { Database, Table } from '../../db/database.js'
import { deleteSome, storeKey } from '../../log/keys.js'
import { hasArrived, isClearing, storeLayout, type Store } from '../../log/stores.js'
import {
  joinAccess,
  listedIn,
  NO_ACCESS,
  rank,
  roleIn,
  writes,
  type Access,
  type Founding,
  type Listed,
  type Revocation,
  type Standing,
} from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import type { Hash, UserId } from '../../model/ids.js'
import {
  compare,
  greatest,
  joinRegisters,
  registerOf,
  type Register,
  type Version,
} from '../../model/register.js'
import { tickOf } from '../../model/version-vector.js'
import type { Replica } from '../../tree/replica.js'
import { oldTable } from './old-table.js'

interface OldMembership {
  readonly role: Standing
  readonly name: string
  /** The order in which users became owners. The version that demoted or removed an owner still has it. */
  readonly seniority?: number
}

interface OldChange {
  readonly type: 'member'
  readonly user: UserId
  readonly version: Version<OldMembership>
}

interface OldAccess {
  readonly founding?: Founding
  readonly members: readonly (readonly [user: UserId, Register<OldMembership>])[]
  readonly enrolments: readonly (readonly [userAndServer: string, Register<boolean>])[]
  readonly revocations: readonly Revocation[]
}

const STEP = 512
const USER_DIGITS = 64
/** What each list that was read was converted from. */
const originals = new WeakMap<Access, OldAccess>()

function registersIn(database: Database): Table<Register<OldMembership>> {
  return database.table('old member registers')
}

/**
 * Call this before the stores are first read. It converts an old list as it is read, so that a home that cannot be
 * written to, because its disk is full, still shows the right members.
 */
export function readOldMembers(database: Database): void {
  const unpack = (stored: Parameters<typeof storeLayout.unpack>[0]): Store => {
    const { members, enrolments } = stored.access
    if (!Array.isArray(members[0] ?? enrolments[0])) return storeLayout.unpack(stored)
    const old = stored.access as unknown as OldAccess
    const access = listOf(old)
    originals.set(access, old)
    return storeLayout.unpack({ ...stored, access })
  }
  database.table<Store>('stores', { ...storeLayout, unpack })
}

export function upgradeMembers(replica: Replica): void {
  const { database, stores } = replica
  const done = database.table<true>('upgrades done')
  if (done.get('member log')) return
  for (const name of ['access states', 'appointments'])
    while (database.transact(() => deleteSome(oldTable(database, name), '', STEP)));
  database.transact(() => {
    for (const store of stores.all()) convert(replica, store)
    done.put('member log', true)
  })
}

/**
 * An owner who has upgraded may not have heard of every change of members. The old commit that made one is still signed,
 * and is relayed like any other. The owner's device then signs that change as one more opening.
 */
export function restateOldChanges(replica: Replica): void {
  replica.inbox.judged.on((store, author, records) => {
    for (const record of records)
      if (record.type === 'member') restate(replica, store, author, record as OldChange)
  })
}

function restate(replica: Replica, store: Store, author: Certificate, { user, version }: OldChange): void {
  const { stores, memberLog, identity, database } = replica
  const { opened } = memberLog.of(store)
  const [own, known] = [listedIn(opened, identity.user.id), listedIn(opened, user)]
  if (own?.role !== 'owner' || stores.ownRole(store.number) !== 'owner' || user === own.id) return
  const right = stores.roleOf(store, author)
  const leaves = author.user.id === user && version.value.role === 'none' && known && known.role !== 'none'
  if (!right || (right !== 'owner' && !leaves)) return
  database.transact(() => {
    const registers = registersIn(database)
    const register = joinRegisters(registers.get(store.id + user) ?? registerOf(version), registerOf(version))
    registers.put(store.id + user, register)
    const changed = membershipsOf([[user, register]])
    const list = { ...NO_ACCESS, founding: opened.founding, members: [own, ...changed] }
    const now = listedIn(joinAccess([opened, list]), user)
    if (now?.revision === known?.revision && now?.role === known?.role) return
    const cut = memberLog.cutFor(store, (it) => it.user.id === user && !writes(now?.role))
    memberLog.append(store, { type: 'open', list }, { cut })
  })
}

function convert({ database, stores, memberLog, log }: Replica, store: Store): void {
  const list = store.access
  // A share that is still being fetched has only the start of its list, and goes by what its inviter sends.
  const isUsable = hasArrived(store) || !list.founding
  if (!isUsable || (!list.founding && list.enrolments.length + list.revocations.length === 0))
    return void stores.setAccess(store, NO_ACCESS)
  for (const [user, register] of originals.get(list)?.members ?? [])
    registersIn(database).put(store.id + user, register)
  // All that this device has taken from former writers and owners stays valid.
  const commits = log.knowledge(store).filter(({ writer }) => {
    const certificate = log.certificateOf(store, writer)
    return certificate && !writes(roleIn(list, store.id, certificate))
  })
  const prefix = storeKey(store.log)
  const held = database.table('checkpoints').range({ prefix, limit: STEP })
  const snapshots = held.map(([key]) => key.slice(prefix.length) as Hash)
  memberLog.startFrom(store, list, memberLog.cutAt(store, commits, snapshots))
  if (!store.dismissedBy && !isClearing(store)) memberLog.openFromPrior(store)
}

function listOf({ founding, members, enrolments, revocations }: OldAccess): Access {
  return joinAccess([
    {
      founding,
      members: membersOf(members),
      enrolments: enrolments.map(([key, register]) => ({
        user: key.slice(0, USER_DIGITS) as UserId,
        server: key.slice(USER_DIGITS) as UserId,
        active: register.heads.every(({ value }) => value),
        // A share's count may be higher than the root store's, and would then outweigh the user's next change.
        revision: founding ? 0 : countVersions(register),
      })),
      revocations,
    },
  ])
}

/** Of concurrent changes the lowest role held. */
function membershipsOf(registers: OldAccess['members']): (Listed & OldMembership)[] {
  return registers.flatMap(([id, register]) => {
    const order = (a: OldMembership, b: OldMembership): number => rank(b.role) - rank(a.role)
    const value = greatest(register.heads, (a, b) => order(a.value, b.value) || compare(a.dot, b.dot))?.value
    return value ? { id, ...value, revision: countVersions(register) } : []
  })
}

/** If no owner was left, the most senior former owner was one. */
function membersOf(registers: OldAccess['members']): Listed[] {
  const all = membershipsOf(registers)
  const heir = all.some(({ role }) => role === 'owner')
    ? undefined
    : greatest(
        all,
        (a, b) =>
          compare(b.seniority ?? Infinity, a.seniority ?? Infinity) ||
          rank(a.role) - rank(b.role) ||
          compare(a.id, b.id),
      )
  return all.map(({ id, name, role, revision }) =>
    id === heir?.id ? { id, name, role: 'owner', revision: revision + 1 } : { id, name, role, revision },
  )
}

/** How many versions a register has seen. One that has seen all of another's versions has a count at least as high. */
function countVersions({ heads, replaced }: Register<unknown>): number {
  return replaced.reduce((sum, dot) => sum + tickOf(dot), heads.length)
}
