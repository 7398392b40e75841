import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import { isRevoked, type Role } from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import type { Path } from '../../model/ids.js'
import type { Network } from '../../net/network.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Sync } from '../../sync/sync.js'
import { describe } from '../../tree/entries.js'
import type { Replica } from '../../tree/replica.js'
import { describeCode, parseCode, requireKind, type Code, type NewCode } from './codes.js'
import { Connectivity } from './connectivity.js'
import { Custodian } from './custodian.js'
import { Enrolment, type Party } from './enrolment.js'
import { Invitations, type Invitation } from './invitations.js'
import { LeaveFinisher } from './leave-finisher.js'
import { admitDevice, Linking, linkKind, type Linked } from './linking.js'
import { MemberUpkeep } from './member-upkeep.js'
import { Members, type HasFetched, type MemberInfo } from './members.js'
import { Rescuer } from './rescue.js'
import { Reverter } from './reverter.js'
import { ShareLeaver } from './share-leaver.js'
import { Shares } from './shares.js'
import { StrandedWork } from './stranded.js'
import { UnfinishedMigrations } from './unfinished-migrations.js'
import { UnseenSnapshots } from './unseen-snapshots.js'

type Removed = { name: string; soleCopies: string[] }

/** The calls of the control API that concern a user's devices, fellow members and Team Servers. */
export interface SharingApi {
  createLinkCode(args: { lifetimeSeconds?: number }): Promise<NewCode>
  link(args: { code: string; timeoutSeconds?: number }, call: Call): Promise<Linked>
  /** The files whose only copy may be on one of the user's other devices. `device` is a name or an id. */
  soleCopies(args: { device: string }): Promise<string[]>
  /** Removes the device even if it has `soleCopies`, since it may have been stolen. With the recovery `key`, the removals that the device made are undone. */
  removeDevice(args: { device: string; force?: boolean; key?: string }, call: Call): Promise<Removed>
  share(args: { path: Path; role?: Role; lifetimeSeconds?: number }): Promise<NewCode & { store: string }>
  /** Without a path, the folder goes to the top of the mount under the inviter's name for it. */
  join(
    args: { code: string; path?: Path; timeoutSeconds?: number },
    call: Call,
  ): Promise<{ store: string; path: string; role: string }>
  members(args: { path: Path }): MemberInfo[]
  /** `user` is an id, a name, or the name of one of their devices. The role `none` removes them. */
  setMember(args: { path: Path; user: string; role: Role | 'none' }): Promise<void>
  /** `kept` is true if there was no other member, so that the files stay as an ordinary folder. */
  leave(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: boolean }>
  enroll(args: { lifetimeSeconds?: number }): Promise<NewCode>
  /** One entry for each farm. */
  servers(): Party[]
  /** Dismisses the server even if it has `soleCopies`, since it may no longer be trusted. */
  dismissServer(args: { server: string }): Promise<Removed>
  /** `delivered` is true if a Team Server has heard of the new key. */
  makeRecoveryKey(): Promise<{ key: string; delivered: boolean }>
  recover(args: { key: string; timeoutSeconds?: number }, call: Call): Promise<Linked>
}

const LINK_CODE_SECONDS = 60 * 60
const INVITATION_SECONDS = 7 * 24 * 60 * 60
const LINK_TIMEOUT_SECONDS = 60
/** `bbfs join` waits this long, because the inviter is another person and may be a while in coming online. */
export const JOIN_TIMEOUT_SECONDS = 60 * 60

/** Builds the classes of features/sharing, and returns their part of the control API. */
export class Sharing {
  readonly invitations: Invitations
  readonly connectivity: Connectivity
  readonly custodian: Custodian
  readonly upkeep: MemberUpkeep
  readonly linking: Linking
  readonly rescuer: Rescuer
  readonly stranded: StrandedWork
  readonly reverter: Reverter
  private readonly members: Members
  private readonly enrolment: Enrolment
  private readonly shares: Shares
  private readonly leaver: ShareLeaver

  constructor(
    private readonly replica: Replica,
    vfs: Vfs,
    private readonly sync: Sync,
    snapshotStore: SnapshotStore,
    hasFetched: HasFetched,
    openNetwork: (seed: Buffer) => Network,
  ) {
    const members = (this.members = new Members(replica, sync.peers, hasFetched, snapshotStore))
    this.enrolment = new Enrolment(replica, sync)
    this.invitations = new Invitations(replica, sync.peers, {
      [linkKind(replica.identity)]: (_: Invitation, guest: Certificate) => admitDevice(replica, guest),
      share: (invitation, guest) => members.admit(invitation, guest),
      enroll: (invitation, server) => this.enrolment.admit(invitation, server),
    })
    this.linking = new Linking(replica, sync.peers, this.invitations, members)
    this.shares = new Shares(replica, vfs, members, this.invitations)
    new UnfinishedMigrations(replica, vfs.mover, sync.exchange)
    this.stranded = new StrandedWork(replica)
    this.rescuer = new Rescuer(replica, vfs)
    this.reverter = new Reverter(replica, vfs, snapshotStore, this.rescuer)
    const unseen = new UnseenSnapshots(replica, snapshotStore, sync.exchange, this.reverter)
    this.upkeep = new MemberUpkeep(replica, sync.peers, members, unseen)
    this.leaver = new ShareLeaver(replica, vfs, sync, members, this.upkeep, this.enrolment, hasFetched)
    const finisher = new LeaveFinisher(replica, vfs, sync, members, this.rescuer, hasFetched)
    this.custodian = new Custodian(replica, vfs, sync, this.upkeep, this.reverter, finisher)
    this.connectivity = new Connectivity(replica, sync.peers, this, openNetwork)
  }

  /** `shown` publishes pending edits, runs a change, and returns once the mount shows the result. */
  api(shown: <Result>(change: () => Result | Promise<Result>) => Promise<Result>): SharingApi {
    const { replica, connectivity, linking, members, shares, enrolment } = this
    const announced = (code: Code) => connectivity.tried().then(() => describeCode(code))
    const lasting = <Result>(change: () => Result | Promise<Result>): Promise<Result> =>
      shown(change).then((result) => this.whenLasting(result))
    return {
      createLinkCode: ({ lifetimeSeconds = LINK_CODE_SECONDS }) => {
        connectivity.requireOnline()
        return announced(linking.invite(lifetimeSeconds * 1000))
      },
      link: ({ code, timeoutSeconds = LINK_TIMEOUT_SECONDS }, call) => {
        connectivity.requireOnline()
        return linking.link(code, timeoutSeconds * 1000, call)
      },
      soleCopies: ({ device }) => members.soleCopiesOn([members.removable(device)]),
      removeDevice: async ({ device, force, key: text }, call) => {
        const key = text === undefined ? undefined : linking.readKey(text)
        const { access, dismissedBy } = replica.stores.root
        const certificate = members.removable(device, key)
        // If either device is out here already, the server may have taken the other's side and refuse this one.
        if (!force && !dismissedBy && !isRevoked(access, certificate) && access.enrolments.length > 0) {
          await connectivity.tried()
          await enrolment.catchUp(
            call,
            'Work that the other device gave only to the server would be lost. ' +
              'Connect to the server, or remove it anyway: bbfs devices remove NAME --force',
          )
        }
        const soleCopies = await members.soleCopiesOn([certificate])
        return { name: await lasting(() => members.removeDevice(device, key)), soleCopies }
      },
      share: async ({ path, role = 'editor', lifetimeSeconds = INVITATION_SECONDS }) => {
        const { code, store } = await shown(() => shares.invite(path, role, lifetimeSeconds * 1000))
        return { ...(await announced(code)), store }
      },
      join: async ({ code: text, path, timeoutSeconds = JOIN_TIMEOUT_SECONDS }, call) => {
        const code = requireKind(parseCode(text), 'share')
        connectivity.requireOnline()
        const { id, number } = await shown(() => shares.join(code, path, timeoutSeconds * 1000, call))
        const role = replica.stores.ownRole(number) ?? 'none'
        return { store: id, path: describe(replica, replica.objects.rootFolder(number)), role }
      },
      members: ({ path }) => members.list(shares.storeAt(path)),
      setMember: ({ path, user, role }) => lasting(() => members.change(shares.storeAt(path), user, role)),
      leave: ({ path, force }, call) =>
        lasting(async () => {
          await connectivity.tried()
          const store = shares.storeAt(path)
          const leave = (): Promise<boolean> => this.leaver.leave(store, force, call)
          const root = replica.objects.rootFolder(store.number)
          return { kept: await this.sync.provider.whileLeaving(root, leave) }
        }),
      servers: () => enrolment.list(),
      dismissServer: async ({ server }) => {
        const soleCopies = await members.soleCopiesOn(enrolment.farmOf(server))
        return this.whenLasting({ name: enrolment.dismiss(server), soleCopies })
      },
      enroll: async ({ lifetimeSeconds = INVITATION_SECONDS }) => {
        this.refuseOnServer()
        const code = this.invitations.create('enroll', lifetimeSeconds * 1000)
        return this.whenLasting(await announced(code))
      },
      makeRecoveryKey: async () => {
        this.refuseOnServer()
        enrolment.requireServer()
        await connectivity.tried()
        const key = await this.whenLasting(linking.makeRecoveryKey())
        return { key, delivered: await enrolment.isRootDelivered() }
      },
      recover: ({ key, timeoutSeconds = LINK_TIMEOUT_SECONDS }, call) => {
        this.refuseOnServer()
        connectivity.requireOnline()
        return linking.recover(key, timeoutSeconds * 1000, call)
      },
    }
  }

  /** Returns `result` once a change of members has been carried out in every store, and is durable. */
  async whenLasting<Result>(result: Result): Promise<Result> {
    await this.custodian.job.drain()
    await this.replica.database.durable()
    return result
  }

  private refuseOnServer(): void {
    if (this.replica.identity.isServer)
      throw new UserError("This is a Team Server. Run that on a user's device.")
  }
}
