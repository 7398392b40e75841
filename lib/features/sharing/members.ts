import { UserError } from '../../base/errors.js'
import type { Store } from '../../log/stores.js'
import {
  MAX_MEMBERS,
  membershipOf,
  membersOf,
  rank,
  registerIn,
  type AccessRecord,
  type Member,
  type Role,
  type Standing,
} from '../../members/access.js'
import { deviceOf, type Certificate, type User } from '../../members/certificates.js'
import { nextCount } from '../../model/limits.js'
import { compare, greatest } from '../../model/register.js'
import type { Replica } from '../../tree/replica.js'
import { pickOne } from './pick.js'

export interface MemberInfo {
  id: string
  name: string
  role: Role
  self: boolean
  /** The names of those of their devices that this one has heard of. */
  devices: string[]
}

/** Reads and changes who belongs to a store, and which devices belong to this user. */
export class Members {
  constructor(private readonly replica: Replica) {}

  list(store: Store): MemberInfo[] {
    const { identity } = this.replica
    const certificates = [identity.certificate, ...identity.others()].filter(
      (certificate) => !certificate.dormant && this.replica.stores.roleOf(store, certificate),
    )
    return membersOf(store.access)
      .filter(({ id }) => !store.dismissedBy || id !== identity.user.id)
      .map(({ id, name, role }) => ({
        id,
        name,
        role,
        self: id === identity.user.id,
        devices: certificates.filter(({ user }) => user.id === id).map((certificate) => certificate.name),
      }))
  }

  /** `who` is a user's id or name, or the name of one of their devices. */
  change(store: Store, who: string, role: Standing): void {
    const { database, outbox } = this.replica
    this.requireOwner(store, 'change its members')
    const member = pickOne(this.list(store), who, 'member', 'bbfs members DIR') as unknown as Member
    if (member.id === this.replica.identity.user.id && role === 'none') {
      throw new UserError('To take yourself out of a shared folder, use: bbfs leave DIR')
    }
    if (role !== 'owner') this.requireAnotherOwner(store, member)
    if (member.role !== role)
      database.transact(() => outbox.commitNow(store, this.recordsFor(store, member, role)))
  }

  /**
   * Inside a transaction: takes this user off the list. They may have left on a device that was behind, and so be
   * the last owner. The member with the highest role then becomes an owner first.
   */
  resign(store: Store): void {
    const { identity, outbox, stores } = this.replica
    const others = membersOf(store.access).filter(({ id }) => id !== identity.user.id)
    const heir = greatest(others, (a, b) => rank(a.role) - rank(b.role) || compare(a.id, b.id))
    if (heir && heir.role !== 'owner') outbox.commitNow(store, this.recordsFor(store, heir, 'owner'))
    const now = stores.get(store.number) as Store
    outbox.commitNow(now, this.recordsFor(now, identity.user, 'none'))
  }

  requireOwner(store: Store, action: string): void {
    const role = this.replica.stores.ownRole(store.number)
    if (role === 'owner') return
    const standing = role
      ? `you are ${role === 'editor' ? 'an' : 'a'} ${role}`
      : 'you are not a member any more'
    throw new UserError(`Only an owner of this folder can ${action}, and ${standing}. Ask an owner.`)
  }

  requireAnotherOwner(store: Store, user: User): void {
    const owners = membersOf(store.access).filter(({ role }) => role === 'owner')
    if (owners.some(({ id }) => id !== user.id) || owners.length === 0) return
    throw new UserError(
      'A shared folder always keeps an owner. First name another: bbfs members DIR set USER owner',
    )
  }

  /** Gives a user a role. An owner by default, whom a later owner would displace, is written down first. */
  recordsFor(store: Store, user: User, role: Standing): AccessRecord[] {
    const { access } = store
    const { identity, author } = this.replica
    const members = membersOf(access)
    if (role !== 'none' && members.length >= MAX_MEMBERS && !members.some(({ id }) => id === user.id)) {
      throw new UserError(`This folder has ${MAX_MEMBERS} members, which is the limit. Remove one first.`)
    }
    const record = ({ id, name }: User, standing: Standing): AccessRecord => {
      const owner = members.some((member) => member.id === id && member.role === 'owner')
      const next = nextCount(
        Math.max(
          -1,
          ...access.members.flatMap(([, { heads }]) => heads.map((it) => it.value.seniority ?? -1)),
        ),
      )
      const seniority = owner ? membershipOf(access, id)?.seniority : standing === 'owner' ? next : undefined
      const version = author.version(registerIn(access.members, id), { role: standing, name, seniority })
      return { type: 'member', user: id, version }
    }
    const me = identity.user
    const heir = user.id !== me.id && membershipOf(access, me.id)?.role !== 'owner'
    return [...(heir ? [record(me, 'owner')] : []), record(user, role)]
  }

  /** The one of `siblings`, this user's other devices, that a name or an id means. */
  removable(siblings: Certificate[], who: string): Certificate {
    const { identity } = this.replica
    const others = siblings.map((certificate) => ({
      id: deviceOf(certificate),
      name: certificate.name,
      certificate,
    }))
    const itself =
      who === identity.certificate.name
        ? !others.some(({ name }) => name === who)
        : who.length > 5 && identity.device.startsWith(who)
    if (itself) throw new UserError('A device cannot remove itself. Run this on another of your devices.')
    return pickOne(others, who, 'device of yours', 'bbfs devices').certificate
  }

  /** Returns the device's name. The custodian carries the removal into every shared store. */
  removeDevice(siblings: Certificate[], who: string): string {
    const { identity, database, outbox, stores } = this.replica
    const certificate = this.removable(siblings, who)
    const device = deviceOf(certificate)
    const spared = [identity.certificate, ...siblings].flatMap(({ chain }) => {
      const at = chain.findIndex((link) => link.device === device)
      return (at >= 0 && chain[at + 1]?.device) || []
    })
    const record = {
      type: 'revoke',
      user: identity.user.id,
      device,
      spared: [...new Set(spared)].sort(),
    } as const
    database.transact(() => outbox.commitNow(stores.root, [record]))
    return certificate.name
  }
}
