import { UserError } from '../../base/errors.js'
import type { Store } from '../../log/stores.js'
import {
  MAX_MEMBERS,
  membershipOf,
  membersOf,
  rank,
  registerIn,
  userRole,
  type AccessRecord,
  type Role,
  type Standing,
} from '../../members/access.js'
import { deviceOf, type Certificate, type User } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import type { UserId } from '../../model/ids.js'
import { nextCount } from '../../model/limits.js'
import { compare, greatest } from '../../model/register.js'
import type { Peers } from '../../sync/peers.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { Grant, Invitation } from './invitations.js'

export interface MemberInfo {
  id: UserId
  name: string
  role: Role
  self: boolean
  /** The names of the member's devices, as far as this device has heard of them. */
  devices: string[]
}

/** Whether a device's last report says that it has a file as it is now. Undefined if it does not keep the file. */
export type HasFetched = (device: Certificate, file: Row) => boolean | undefined

const SHORTEST_ID = 6
const ROWS_PER_STEP = 512

/** Reads and changes who belongs to a store, and which devices belong to this user. */
export class Members {
  constructor(
    private readonly replica: Uses<
      'identity' | 'stores' | 'outbox' | 'author' | 'objects' | 'localContent' | 'entries'
    >,
    private readonly peers: Peers,
    private readonly hasFetched: HasFetched,
  ) {}

  list(store: Store): MemberInfo[] {
    const { identity, stores } = this.replica
    const devices = [identity.certificate, ...identity.others()].filter(
      (it) => !it.dormant && stores.roleOf(store, it),
    )
    return membersOf(store.access)
      .filter(({ id }) => !store.dismissedBy || id !== identity.user.id)
      .map(({ id, name, role }) => ({
        id,
        name,
        role,
        self: id === identity.user.id,
        devices: devices.filter(({ user }) => user.id === id).map((it) => it.name),
      }))
  }

  /** Answers a guest who has shown an invitation to a share. */
  admit({ share, usedBy }: Invitation, guest: Certificate): Grant | undefined {
    const { stores, outbox, identity } = this.replica
    const store = share && stores.byId(share.store)
    if (!share || !store || stores.ownRole(store.number) !== 'owner') return undefined
    const present = userRole(store.access, store.id, guest.user.id) ?? 'none'
    // A code that is used again must not undo a removal or a demotion made since.
    if (usedBy && present === 'none') return undefined
    const isPromotion = !usedBy && rank(present) < rank(share.role)
    const records = isPromotion ? this.recordsFor(store, guest.user, share.role) : []
    outbox.commitNow(store, [...records, { type: 'certificate', certificate: guest }])
    return { certificate: identity.certificate, share: { store: store.id, name: share.name } }
  }

  /** `who` is a user's id or name, or the name of one of their devices. */
  change(store: Store, who: string, role: Standing): void {
    const { database, outbox } = this.replica
    this.requireOwner(store, 'change its members')
    const member = pickOne(this.list(store), who, 'member', 'bbfs members DIR')
    if (member.id === this.replica.identity.user.id && role === 'none') {
      throw new UserError('To take yourself out of a shared folder, use: bbfs leave DIR')
    }
    if (role !== 'owner') this.requireAnotherOwner(store, member)
    if (member.role !== role)
      database.transact(() => outbox.commitNow(store, this.recordsFor(store, member, role)))
  }

  /**
   * Inside a transaction: takes this user off the member list. If they left on a device whose list was out of date,
   * they may turn out to be the last owner. The member with the highest role is then made an owner first.
   */
  resign(store: Store): void {
    const { identity, outbox, stores } = this.replica
    const others = membersOf(store.access).filter(({ id }) => id !== identity.user.id)
    const heir = greatest(others, (a, b) => rank(a.role) - rank(b.role) || compare(a.id, b.id))
    if (heir && heir.role !== 'owner') outbox.commitNow(store, this.recordsFor(store, heir, 'owner'))
    const now = stores.latest(store)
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

  /**
   * The records that give a user a role. This user may be an owner only because no owner was left (see
   * `membersOf`), and would cease to be one as soon as another is named. In that case a record that makes them an
   * owner comes first.
   */
  recordsFor(store: Store, user: User, role: Standing): AccessRecord[] {
    const { access } = store
    const { identity, author } = this.replica
    const members = membersOf(access)
    if (role !== 'none' && members.length >= MAX_MEMBERS && !members.some(({ id }) => id === user.id)) {
      throw new UserError(`This folder has ${MAX_MEMBERS} members, which is the limit. Remove one first.`)
    }
    const record = ({ id, name }: User, standing: Standing): AccessRecord => {
      const owner = members.some((member) => member.id === id && member.role === 'owner')
      const given = access.members.flatMap(([, { heads }]) => heads.map((it) => it.value.seniority ?? -1))
      const next = nextCount(Math.max(-1, ...given))
      const seniority = owner ? membershipOf(access, id)?.seniority : standing === 'owner' ? next : undefined
      const version = author.version(registerIn(access.members, id), { role: standing, name, seniority })
      return { type: 'member', user: id, version }
    }
    const me = identity.user
    const heir = user.id !== me.id && membershipOf(access, me.id)?.role !== 'owner'
    return [...(heir ? [record(me, 'owner')] : []), record(user, role)]
  }

  /** Finds one of this user's other devices, or their recovery key, by its name or id. */
  removable(who: string): Certificate {
    const { identity } = this.replica
    const others = this.peers
      .siblings(true)
      .map((it) => ({ id: deviceOf(it), name: it.name, certificate: it }))
    const itself =
      who === identity.certificate.name
        ? !others.some(({ name }) => name === who)
        : who.length > 5 && identity.device.startsWith(who)
    if (itself) throw new UserError('A device cannot remove itself. Run this on another of your devices.')
    return pickOne(others, who, 'device of yours', 'bbfs devices').certificate
  }

  /**
   * Removes one of this user's devices, and returns its name. `Custodian` repeats the removal in every shared
   * store.
   */
  removeDevice(who: string): string {
    const { identity, database, outbox, stores } = this.replica
    const certificate = this.removable(who)
    const device = deviceOf(certificate)
    // The devices that the removed one has linked remain the user's, if this device knows of them.
    const spared = [identity.certificate, ...this.peers.siblings(true)].flatMap(({ chain }) => {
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

  /** The paths of the files whose only copy may be on one of `holders`, going by the devices' last reports. */
  async soleCopiesOn(holders: readonly Certificate[]): Promise<string[]> {
    const { replica, hasFetched } = this
    const { objects, localContent, env } = replica
    const leaving = holders.map(deviceOf)
    const others = this.peers.known().filter((it) => !leaving.includes(deviceOf(it)))
    const isSole = (row: Row): boolean => {
      const absent = branchesOf(row.state).filter(
        ({ version: { value } }) => value.content.size > 0 && !localContent.isCopy(row, value),
      )
      if (absent.length === 0 || others.some((it) => hasFetched(it, row))) return false
      return absent.some(({ version: { device } }) => {
        if (leaving.includes(device)) return true
        // An author that keeps the file has its own version, even if its report is behind.
        const authorKeeps = others.some((it) => deviceOf(it) === device && hasFetched(it, row) !== undefined)
        return !authorKeeps && holders.some((it) => hasFetched(it, row) !== undefined)
      })
    }
    const paths: string[] = []
    let steps = 0
    for (const row of objects.subtree(objects.rootFolder())) {
      if (isSole(row)) paths.push(describe(replica, row))
      if (++steps % ROWS_PER_STEP === 0) await env.clock.pause()
    }
    return paths.sort()
  }
}

/** The one item that `text` names: by the start of its id, else by its name, else by one of its devices. */
export function pickOne<Item extends { id: string; name: string; devices?: string[] }>(
  items: readonly Item[],
  text: string,
  what: string,
  listing: string,
): Item {
  const found =
    [
      items.filter(({ id }) => text.length >= SHORTEST_ID && id.startsWith(text.toLowerCase())),
      items.filter(({ name }) => name === text),
      items.filter(({ devices }) => devices?.includes(text)),
    ].find(({ length }) => length > 0) ?? []
  if (found.length > 1) {
    const ids = found.map(
      ({ id, devices }) => id.slice(0, 12) + (devices?.length ? ` (on ${devices.join(', ')})` : ''),
    )
    throw new UserError(`"${text}" fits more than one ${what}. Give an id instead: ${ids.join(', ')}`)
  }
  if (!found[0]) throw new UserError(`No ${what} is called "${text}". See: ${listing}`)
  return found[0]
}
