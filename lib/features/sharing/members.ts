import { UserError } from '../../base/errors.js'
import { ROOT_STORE, type Store } from '../../log/stores.js'
import {
  heirAmong,
  isRevoked,
  listedIn,
  MAX_MEMBERS,
  membersOf,
  rank,
  revokes,
  userRole,
  writes,
  type Revocation,
  type Role,
  type Standing,
} from '../../members/access.js'
import { deviceOf, type Certificate, type User } from '../../members/certificates.js'
import { NO_CUT, type Cut, type Entry } from '../../members/entries.js'
import { branchesOf } from '../../model/branches.js'
import type { UserId } from '../../model/ids.js'
import type { KeyPair } from '../../model/signatures.js'
import { DOT_BYTES, type Dot } from '../../model/version-vector.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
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

export interface RecoveryKey {
  readonly keys: KeyPair
  readonly certificate: Certificate
}

const SHORTEST_ID = 6
const ROWS_PER_STEP = 512

/** Reads and changes who belongs to a store, and which devices belong to this user. */
export class Members {
  constructor(
    private readonly replica: Uses<
      'identity' | 'stores' | 'outbox' | 'memberLog' | 'objects' | 'localContent' | 'entries'
    >,
    private readonly peers: Peers,
    private readonly hasFetched: HasFetched,
    private readonly snapshotStore: SnapshotStore,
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
    const { stores, outbox, identity, memberLog } = this.replica
    const store = share && stores.byId(share.store)
    if (!share || !store || stores.ownRole(store.number) !== 'owner') return undefined
    const present = userRole(store.access, store.id, guest.user.id) ?? 'none'
    // A code that is used again must not undo a removal or a demotion made since.
    if (usedBy && present === 'none') return undefined
    if (!usedBy && rank(present) < rank(share.role)) this.setRole(store, guest.user, share.role, [guest])
    else outbox.commitNow(store, [{ type: 'certificate', certificate: guest }])
    const entries = memberLog.page(store)
    return { certificate: identity.certificate, share: { store: store.id, name: share.name }, entries }
  }

  /** `who` is a user's id or name, or the name of one of their devices. */
  change(store: Store, who: string, role: Standing): void {
    const { database } = this.replica
    this.requireOwner(store, 'change its members')
    const member = pickOne(this.list(store), who, 'member', 'bbfs members DIR')
    if (member.id === this.replica.identity.user.id && role === 'none') {
      throw new UserError('To take yourself out of a shared folder, use: bbfs leave DIR')
    }
    if (role !== 'owner') this.requireAnotherOwner(store, member)
    if (member.role !== role) database.transact(() => this.setRole(store, member, role))
  }

  /**
   * Inside a transaction: takes this user off the member list. If they left on a device whose list was out of date,
   * they may turn out to be the last owner. The member with the highest role is then made an owner first.
   */
  resign(store: Store): void {
    const { identity, memberLog } = this.replica
    if (!memberLog.of(store).isOpen) return
    const heir = heirAmong(membersOf(store.access).filter(({ id }) => id !== identity.user.id))
    if (heir && heir.role !== 'owner') this.setRole(store, heir, 'owner')
    this.setRole(store, identity.user, 'none')
  }

  /** Short names for the entries that let this user into a store, in the form that a deleted anchor can list. */
  admissions(store: Store): Dot[] {
    const { identity, memberLog } = this.replica
    return memberLog
      .of(store)
      .admissionsOf(identity.user.id)
      .map((id) => id.slice(0, DOT_BYTES * 2) as Dot)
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
   * Inside a transaction: removes one of this user's devices from a store. A removal that is signed with the recovery
   * key passes over the removals that the device made, which become void.
   */
  revoke(store: Store, revocation: Revocation, key?: RecoveryKey): void {
    const { memberLog } = this.replica
    const { device, spared } = revocation
    this.coverHeads(store)
    const cut = this.cutOf(store, (certificate) => revokes(revocation, certificate))
    const isPassedOver = ({ change, author }: Entry): boolean =>
      change.type === 'revoke' && revokes(revocation, author)
    const byKey = key && { author: key.certificate, parents: memberLog.of(store).headsWithout(isPassedOver) }
    memberLog.append(store, { type: 'revoke', device, spared }, { cut, ...byKey }, key?.keys)
  }

  private setRole(store: Store, { id, name }: User, role: Standing, introduces: Certificate[] = []): void {
    const { identity, stores, memberLog, outbox } = this.replica
    const { access } = stores.latest(store)
    const members = membersOf(access)
    if (role !== 'none' && members.length >= MAX_MEMBERS && !members.some((it) => it.id === id)) {
      throw new UserError(`This folder has ${MAX_MEMBERS} members, which is the limit. Remove one first.`)
    }
    // An owner who only inherited the store would cease to be one as soon as another is named.
    if (id !== identity.user.id && listedIn(access, identity.user.id)?.role !== 'owner')
      this.setRole(store, identity.user, 'owner')
    if (id === identity.user.id) outbox.flush(store)
    else if (!writes(role) && writes(listedIn(access, id)?.role)) this.coverHeads(store)
    const cut = role === 'owner' ? NO_CUT : this.cutOf(store, ({ user }) => user.id === id)
    const fields = { cut: writes(role) ? { ...NO_CUT, snapshots: cut.snapshots } : cut, introduces }
    memberLog.append(store, { type: 'member', user: id, name, role }, fields)
  }

  /**
   * A device that reverts commits which a snapshot had replaced cannot tell which heads lay beneath them. With a new
   * commit on top of those, all devices come to have the same heads, and so show the same version.
   */
  private coverHeads(store: Store): void {
    this.replica.outbox.commitNow(store, [])
  }

  private cutOf(store: Store, loses: (certificate: Certificate) => boolean): Cut {
    const snapshots = this.snapshotStore.of(store).flatMap(({ id, author }) => (loses(author) ? id : []))
    return this.replica.memberLog.cutFor(store, loses, snapshots)
  }

  /** This user's other devices and recovery keys. A device that was removed still knows of them. */
  private siblings(): Certificate[] {
    const { identity, stores } = this.replica
    return identity
      .others()
      .filter((it) => it.user.id === identity.user.id && !isRevoked(stores.root.access, it))
  }

  /**
   * Finds one of this user's other devices, or their recovery key, by its name or id. With `key`, it also finds
   * a device that was removed here and had removed the remover too, since the key ends that split.
   */
  removable(who: string, key?: RecoveryKey): Certificate {
    const { identity, stores, memberLog } = this.replica
    const rivals = (key ? memberLog.of(stores.root).splits() : []).map(({ lost }) => deviceOf(lost.author))
    const candidates = new Set([
      ...this.siblings(),
      ...identity.others().filter((it) => rivals.includes(deviceOf(it))),
    ])
    const others = [...candidates].map((it) => ({ id: deviceOf(it), name: it.name, certificate: it }))
    const itself =
      who === identity.certificate.name
        ? !others.some(({ name }) => name === who)
        : who.length > 5 && identity.device.startsWith(who)
    if (itself) throw new UserError('A device cannot remove itself. Run this on another of your devices.')
    return pickOne(others, who, 'device of yours', 'bbfs devices').certificate
  }

  /**
   * Removes one of this user's devices, and returns its name. `MemberUpkeep` repeats the removal in every shared
   * store.
   */
  removeDevice(who: string, key?: RecoveryKey): string {
    const { identity, database, stores } = this.replica
    if (!key && isRevoked(stores.root.access, identity.certificate)) {
      throw new UserError(
        'This device was removed, so it cannot remove others. If the other device was stolen, add: --key RECOVERY-KEY',
      )
    }
    const certificate = this.removable(who, key)
    if (key && deviceOf(key.certificate) === deviceOf(certificate))
      throw new UserError('A recovery key cannot remove itself. Leave out --key.')
    const device = deviceOf(certificate)
    // The devices that the removed one has linked remain the user's, if this device knows of them.
    const spared = [identity.certificate, ...this.siblings()].flatMap(({ chain }) => {
      const at = chain.findIndex((link) => link.device === device)
      return (at >= 0 && chain[at + 1]?.device) || []
    })
    const revocation = { user: identity.user.id, device, spared: [...new Set(spared)].sort() }
    const isOurs = (store: Store): boolean =>
      !!userRole(store.access, store.id, identity.user.id) && this.replica.memberLog.of(store).isOpen
    const shares = key ? stores.all().filter((it) => it.number !== ROOT_STORE && isOurs(it)) : []
    database.transact(() => [stores.root, ...shares].forEach((store) => this.revoke(store, revocation, key)))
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
