/**
 * Format 1 kept members as records in a store's commits, and their join in the store's row. Here that list becomes the
 * store's prior list, and an owner's device opens the member log with it.
 */
import type { Database } from '../../db/database.js'
import { deleteSome, storeKey } from '../../log/keys.js'
import { hasArrived, isClearing, storeLayout, type Store } from '../../log/stores.js'
import {
  joinAccess,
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
import type { Hash, UserId } from '../../model/ids.js'
import { compare, greatest, type Register } from '../../model/register.js'
import { tickOf } from '../../model/version-vector.js'
import type { Replica } from '../../tree/replica.js'
import { oldTable } from './old-table.js'

interface OldMembership {
  readonly role: Standing
  readonly name: string
  /** The order in which users became owners. The version that demoted or removed an owner still has it. */
  readonly seniority?: number
}

interface OldAccess {
  readonly founding?: Founding
  readonly members: readonly (readonly [user: UserId, Register<OldMembership>])[]
  readonly enrolments: readonly (readonly [userAndServer: string, Register<boolean>])[]
  readonly revocations: readonly Revocation[]
}

const STEP = 512
const USER_DIGITS = 64

/**
 * Call this before the stores are first read. It converts an old list as it is read, so that a home that cannot be
 * written to, because its disk is full, still shows the right members.
 */
export function readOldMembers(database: Database): void {
  const unpack = (stored: Parameters<typeof storeLayout.unpack>[0]): Store => {
    const { members, enrolments } = stored.access
    const isOld = Array.isArray(members[0] ?? enrolments[0])
    return storeLayout.unpack(
      isOld ? { ...stored, access: listOf(stored.access as unknown as OldAccess) } : stored,
    )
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

function convert({ database, stores, memberLog, log }: Replica, store: Store): void {
  const list = store.access
  // A share that is still being fetched has only the start of its list, and goes by what its inviter sends.
  const isUsable = hasArrived(store) || !list.founding
  if (!isUsable || (!list.founding && list.enrolments.length + list.revocations.length === 0))
    return void stores.setAccess(store, NO_ACCESS)
  // All that this device has taken from former writers and owners stays valid.
  const commits = log.knowledge(store).filter(({ writer }) => {
    const certificate = log.certificateOf(store, writer)
    return certificate && !writes(roleIn(list, store.id, certificate))
  })
  const prefix = storeKey(store.log)
  const held = database.table('checkpoints').range({ prefix, limit: STEP })
  const snapshots = held.map(([key]) => key.slice(prefix.length) as Hash)
  memberLog.startFrom(store, list, { commits, snapshots })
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

/** Of concurrent changes the lowest role held. If that left no owner, the most senior former owner was one. */
function membersOf(registers: OldAccess['members']): Listed[] {
  const all = registers.flatMap(([id, register]) => {
    const order = (a: OldMembership, b: OldMembership): number => rank(b.role) - rank(a.role)
    const value = greatest(register.heads, (a, b) => order(a.value, b.value) || compare(a.dot, b.dot))?.value
    return value ? { id, ...value, revision: countVersions(register) } : []
  })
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
