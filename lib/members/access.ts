/**
 * A store's member list, called `Access`: its founder, its members and their roles, the Team Servers that they
 * have enrolled, and the devices that they have removed. Any two lists can be joined, in any order, with the same
 * result.
 */
import { sha256, withKind, type DeviceId, type ObjectId, type StoreId, type UserId } from '../model/ids.js'
import {
  compare,
  dotsOf,
  greatest,
  joinRegisters,
  registerOf,
  type Register,
  type Version,
} from '../model/register.js'
import type { Dot } from '../model/version-vector.js'
import { deviceOf, rootStoreOf, type Certificate, type User } from './certificates.js'

export const ROLES = ['none', 'viewer', 'editor', 'owner'] as const
export type Standing = (typeof ROLES)[number]
export type Role = Exclude<Standing, 'none'>

export const MAX_MEMBERS = 1000

export interface Membership {
  readonly role: Standing
  readonly name: string
  /**
   * The order in which users became owners, lowest first. The version that demotes or removes an owner still has
   * it.
   */
  readonly seniority?: number
}

/** The store's id is the hash of this, so nobody else can claim to have founded it. */
export interface Founding {
  readonly founder: UserId
  readonly nonce: string
  /** The folder that was shared, and became the store's root. */
  readonly folder: ObjectId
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

export type AccessRecord =
  | ({ readonly type: 'found' } & Founding)
  | { readonly type: 'member'; readonly user: UserId; readonly version: Version<Membership> }
  | ({ readonly type: 'revoke' } & Revocation)
  /** Whether a user has a Team Server read all their stores. The server's devices are those of `server`. */
  | {
      readonly type: 'enroll'
      readonly user: UserId
      readonly server: UserId
      readonly version: Version<boolean>
    }
  /** Introduces a device. In a root store, `store` says which shared store can be had from it. */
  | { readonly type: 'certificate'; readonly certificate: Certificate; readonly store?: StoreId }

type Registers<Value> = readonly (readonly [key: string, register: Register<Value>])[]

export interface Access {
  readonly founding?: Founding
  /** By user. */
  readonly members: Registers<Membership>
  /** By user and server. */
  readonly enrolments: Registers<boolean>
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

function joinAll<Value>(a: Registers<Value>, b: Registers<Value>): Registers<Value> {
  const joined = new Map(a)
  for (const [key, register] of b) joined.set(key, joinRegisters(joined.get(key) ?? register, register))
  return [...joined].sort(([one], [other]) => compare(one, other))
}

function revocationKey({ user, device, spared }: Revocation): string {
  return [user, device, ...spared].join()
}

export function joinAccess(a: Access, b: Access): Access {
  if (a === b) return a
  const revocations = new Map([...a.revocations, ...b.revocations].map((it) => [revocationKey(it), it]))
  return {
    founding: a.founding ?? b.founding,
    members: joinAll(a.members, b.members),
    enrolments: joinAll(a.enrolments, b.enrolments),
    revocations: [...revocations].sort(([one], [other]) => compare(one, other)).map(([, it]) => it),
  }
}

export function accessOf(record: AccessRecord): Access {
  switch (record.type) {
    case 'found':
      return {
        ...NO_ACCESS,
        founding: { founder: record.founder, nonce: record.nonce, folder: record.folder },
      }
    case 'member':
      return { ...NO_ACCESS, members: [[record.user, registerOf(record.version)]] }
    case 'enroll':
      return { ...NO_ACCESS, enrolments: [[record.user + record.server, registerOf(record.version)]] }
    case 'revoke':
      return {
        ...NO_ACCESS,
        revocations: [{ user: record.user, device: record.device, spared: record.spared }],
      }
    case 'certificate':
      return NO_ACCESS
  }
}

/** A short name for a member list. Equal lists have equal keys, and the key of `NO_ACCESS` is empty. */
export function accessKey({ founding, members, enrolments, revocations }: Access): string {
  const registers = [...members, ...enrolments].map(([key, { heads }]) => [
    key,
    heads.map((it) => [it.dot, it.value]),
  ])
  const parts = [...(founding ? [founding.nonce] : []), ...registers, ...revocations.map(revocationKey)]
  return parts.length === 0 ? '' : sha256(JSON.stringify(parts)).slice(0, 32)
}

export function registerIn<Value>(registers: Registers<Value>, key: string): Register<Value> | undefined {
  return registers.find(([other]) => other === key)?.[1]
}

/** Of concurrent changes to one member, the lowest role holds. */
export function membershipOf(access: Access, user: UserId): Membership | undefined {
  const heads = registerIn(access.members, user)?.heads ?? []
  return greatest(heads, (a, b) => rank(b.value.role) - rank(a.value.role) || compare(a.dot, b.dot))?.value
}

const lists = new WeakMap<Access, Member[]>()

/** If owners removed or demoted each other at once and none is left, the most senior of them stays owner. */
export function membersOf(access: Access): Member[] {
  let members = lists.get(access)
  if (members) return members
  const all = access.members.flatMap(([key]) => {
    const membership = membershipOf(access, key as UserId)
    return membership ? { id: key as UserId, ...membership } : []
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
  members = all.flatMap(({ id, name, role }) => {
    const standing = id === heir?.id ? 'owner' : role
    return standing === 'none' ? [] : { id, name, role: standing }
  })
  lists.set(access, members)
  return members
}

export function isRevoked({ revocations }: Access, certificate: Certificate): boolean {
  return revocations.some(({ user, device, spared }) => {
    const at =
      user === certificate.user.id ? certificate.chain.findIndex((link) => link.device === device) : -1
    const next = certificate.chain[at + 1]?.device
    return at >= 0 && (device === deviceOf(certificate) || !next || !spared.includes(next))
  })
}

export function userRole(access: Access, store: StoreId, user: UserId): Role | undefined {
  if (access.founding) return membersOf(access).find(({ id }) => id === user)?.role
  return store === rootStoreOf(user) ? 'owner' : undefined
}

/** Each pair of a user and a server that they have enrolled. A dismissal wins over a concurrent enrolment. */
export function enrolmentsOf(access: Access): { user: UserId; server: UserId }[] {
  return access.enrolments
    .filter(([, { heads }]) => heads.every(({ value }) => value))
    .map(([key]) => ({ user: key.slice(0, 64) as UserId, server: key.slice(64) as UserId }))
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

/**
 * The dots of the versions that removed a former member or server. The list is empty for a device that its own
 * user removed, and undefined for one that never belonged.
 */
export function removalOf(access: Access, certificate: Certificate): Dot[] | undefined {
  const user = certificate.user.id
  const served = access.enrolments
    .filter(([key]) => key.endsWith(user))
    .flatMap(([, { heads }]) => dotsOf(heads))
  const member = registerIn(access.members, user)
  if (isRevoked(access, certificate)) return []
  return member ? dotsOf(member.heads) : served.length > 0 ? served : undefined
}
