/**
 * A store's member list, called `Access`: its founder, its members and their roles, the Team Servers that they
 * have enrolled, and the devices that they have removed. It is worked out from the member log (member-graph.ts).
 */
import { sha256, withKind, type DeviceId, type ObjectId, type StoreId, type UserId } from '../model/ids.js'
import { compare, greatest } from '../model/register.js'
import { deviceOf, rootStoreOf, type Certificate, type User } from './certificates.js'

export const ROLES = ['none', 'viewer', 'editor', 'owner'] as const
export type Standing = (typeof ROLES)[number]
export type Role = Exclude<Standing, 'none'>

export const MAX_MEMBERS = 1000

/** The store's id is the hash of this. */
export interface Founding {
  readonly founder: UserId
  readonly nonce: string
  /** The folder that was shared, and became the store's root. */
  readonly folder: ObjectId
}

/** A present or former member. */
export interface Listed extends User {
  readonly role: Standing
  /** When two lists that open a log differ on a user, the higher revision holds. */
  readonly revision: number
}

/** Whether a user has a Team Server read all their stores. The server's devices are those of the user `server`. */
export interface Enrolment {
  readonly user: UserId
  readonly server: UserId
  readonly active: boolean
  /** Counted in the user's root store, so that a share can tell which of two repetitions is the later. */
  readonly revision: number
}

/**
 * A user removes a device, and with it every device that was linked through it. The exceptions are in `spared`:
 * devices that it had endorsed and that the user knew of at the time.
 */
export interface Revocation {
  readonly user: UserId
  readonly device: DeviceId
  readonly spared: readonly DeviceId[]
}

export interface Access {
  readonly founding?: Founding
  readonly members: readonly Listed[]
  readonly enrolments: readonly Enrolment[]
  readonly revocations: readonly Revocation[]
}

export interface Member extends User {
  readonly role: Role
}

export const NO_ACCESS: Access = { members: [], enrolments: [], revocations: [] }

export function storeIdOf({ founder, nonce, folder }: Founding): StoreId {
  return withKind(sha256('bbfs store', founder, nonce, folder), 'anchor') as string as StoreId
}

export function writes(role: Standing | undefined): boolean {
  return role === 'owner' || role === 'editor'
}

export function rank(role: Standing): number {
  return ROLES.indexOf(role)
}

/** Positive if `a` holds over `b`. Of two with one revision, the dismissal holds. */
export function compareEnrolments(a: Enrolment, b: Enrolment): number {
  return a.revision - b.revision || Number(b.active) - Number(a.active)
}

/** The greatest item for each key, in the order of the keys. */
function greatestOfEach<Item>(
  items: readonly Item[],
  keyOf: (item: Item) => string,
  order: (a: Item, b: Item) => number = () => 0,
): Item[] {
  const best = new Map<string, Item>()
  for (const item of items) {
    const other = best.get(keyOf(item))
    if (!other || order(item, other) > 0) best.set(keyOf(item), item)
  }
  return [...best].sort(([one], [other]) => compare(one, other)).map(([, item]) => item)
}

/** The result does not depend on the order of the lists. */
export function joinAccess(lists: readonly Access[]): Access {
  const founding = lists.find((list) => list.founding)?.founding
  return {
    ...(founding && { founding }),
    members: greatestOfEach(
      lists.flatMap((list) => list.members),
      ({ id }) => id,
      (a, b) => a.revision - b.revision || rank(b.role) - rank(a.role) || compare(a.name, b.name),
    ),
    enrolments: greatestOfEach(
      lists.flatMap((list) => list.enrolments),
      ({ user, server }) => user + server,
      compareEnrolments,
    ),
    revocations: greatestOfEach(
      lists.flatMap((list) => list.revocations),
      ({ user, device, spared }) => [user, device, ...spared].join(),
    ),
  }
}

export function listedIn({ members }: Access, user: UserId): Listed | undefined {
  return members.find(({ id }) => id === user)
}

/** The member who takes over a store that has no owner left. */
export function heirAmong<Someone extends User & { readonly role: Standing }>(
  members: readonly Someone[],
): Someone | undefined {
  return greatest(members, (a, b) => rank(a.role) - rank(b.role) || compare(a.id, b.id))
}

const lists = new WeakMap<Access, Map<UserId, Member>>()

/** If the last owners stepped down or left at the same time, the remaining member with the highest role is owner. */
function membersById(access: Access): Map<UserId, Member> {
  let members = lists.get(access)
  if (members) return members
  const present = access.members.flatMap(({ id, name, role }) => (role === 'none' ? [] : { id, name, role }))
  const heir = heirAmong(present)
  members = new Map(present.map((it) => [it.id, it === heir ? { ...it, role: 'owner' } : it]))
  lists.set(access, members)
  return members
}

export function membersOf(access: Access): Member[] {
  return [...membersById(access).values()]
}

export function revokes({ user, device, spared }: Revocation, certificate: Certificate): boolean {
  const at = user === certificate.user.id ? certificate.chain.findIndex((link) => link.device === device) : -1
  const next = certificate.chain[at + 1]?.device
  return at >= 0 && (device === deviceOf(certificate) || !next || !spared.includes(next))
}

export function isRevoked({ revocations }: Access, certificate: Certificate): boolean {
  return revocations.some((revocation) => revokes(revocation, certificate))
}

export function userRole(access: Access, store: StoreId, user: UserId): Role | undefined {
  if (access.founding) return membersById(access).get(user)?.role
  return store === rootStoreOf(user) ? 'owner' : undefined
}

/** The enrolments that are in force. */
export function enrolmentsOf({ enrolments }: Access): Enrolment[] {
  return enrolments.filter(({ active }) => active)
}

export function enrolmentIn({ enrolments }: Access, user: UserId, server: UserId): Enrolment | undefined {
  return enrolments.find((it) => it.user === user && it.server === server)
}

/**
 * A device has its user's role, unless it was removed. A Team Server is a viewer while some member has it
 * enrolled.
 */
export function roleIn(access: Access, store: StoreId, certificate: Certificate): Role | undefined {
  if (isRevoked(access, certificate)) return undefined
  const serves = (): boolean =>
    enrolmentsOf(access).some(
      ({ user, server }) => server === certificate.user.id && userRole(access, store, user),
    )
  return userRole(access, store, certificate.user.id) ?? (serves() ? 'viewer' : undefined)
}
