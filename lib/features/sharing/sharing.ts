import type { Call } from '../../base/call.js'
import type { Vfs } from '../../files/vfs.js'
import type { Role } from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import type { Path } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import { describe } from '../../tree/entries.js'
import type { Replica } from '../../tree/replica.js'
import { describeCode, parseCode, requireKind, type Code } from './codes.js'
import type { Connectivity } from './connectivity.js'
import { Custodian } from './custodian.js'
import { Dismissals } from './dismissals.js'
import { Enrolment } from './enrolment.js'
import { Invitations, type Invitation } from './invitations.js'
import { admitDevice, Linking, linkKind } from './linking.js'
import { Members, type HasFetched, type MemberInfo } from './members.js'
import { ShareLeaver } from './share-leaver.js'
import { Shares } from './shares.js'
import { UnfinishedMigrations } from './unfinished-migrations.js'

/** The calls of the control API that concern devices and members. */
export interface SharingApi {
  /** `expires` is an ISO time. */
  createLinkCode(args: { lifetimeSeconds?: number }): Promise<{ code: string; expires: string }>
  link(args: { code: string; timeoutSeconds?: number }, call: Call): Promise<{ user: string; device: string }>
  /** The files whose only copy may be on one of the user's other devices. `device` is a name or an id. */
  soleCopies(args: { device: string }): Promise<string[]>
  /** Removes the device even if it has `soleCopies`, since it may have been stolen. */
  removeDevice(
    args: { device: string; force?: boolean },
    call: Call,
  ): Promise<{ name: string; soleCopies: string[] }>
  share(args: {
    path: Path
    role?: Role
    lifetimeSeconds?: number
  }): Promise<{ code: string; store: string; expires: string }>
  /** Without a path, the folder goes to the top of the mount under the inviter's name for it. */
  join(
    args: { code: string; path?: Path; timeoutSeconds?: number },
    call: Call,
  ): Promise<{ store: string; path: string; role: string }>
  members(args: { path: Path }): MemberInfo[]
  /** `user` is an id, a name, or the name of one of their devices. The role `none` removes them. */
  setMember(args: { path: Path; user: string; role: Role | 'none' }): Promise<void>
  /** `kept`: there was no other member, so the files stay as an ordinary folder. */
  leave(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: boolean }>
}

const LINK_CODE_SECONDS = 60 * 60
export const INVITATION_SECONDS = 7 * 24 * 60 * 60
export const LINK_TIMEOUT_SECONDS = 60
/** The inviter is another person, who may be a while in coming online. */
export const JOIN_TIMEOUT_SECONDS = 60 * 60

/**
 * Wires together linking devices, sharing folders and changing members, and gives their part of the control API.
 */
export class Sharing {
  readonly invitations: Invitations
  readonly enrolment: Enrolment
  readonly custodian: Custodian
  readonly dismissals: Dismissals
  readonly linking: Linking
  readonly members: Members
  private readonly shares: Shares
  private readonly leaver: ShareLeaver

  constructor(
    private readonly replica: Replica,
    vfs: Vfs,
    private readonly sync: Sync,
    hasFetched: HasFetched,
  ) {
    const members = (this.members = new Members(replica, sync.peers, hasFetched))
    this.enrolment = new Enrolment(replica, sync)
    this.invitations = new Invitations(replica, sync.peers, {
      [linkKind(replica.identity)]: (_: Invitation, guest: Certificate) => admitDevice(replica, guest),
      share: (invitation, guest) => members.admit(invitation, guest),
      enroll: (invitation, server) => this.enrolment.admit(invitation, server),
    })
    this.linking = new Linking(replica, sync.peers, this.invitations, members)
    this.shares = new Shares(replica, vfs, members, this.invitations)
    this.leaver = new ShareLeaver(replica, vfs, sync, members, this.enrolment, hasFetched)
    new UnfinishedMigrations(replica, vfs.mover, sync.exchange)
    this.custodian = new Custodian(replica, vfs, sync, members, this.leaver)
    this.dismissals = new Dismissals(replica, sync)
  }

  /** `shown` publishes pending edits, runs a change, and returns once the mount shows the result. */
  api(
    connectivity: Connectivity,
    shown: <Result>(change: () => Result | Promise<Result>) => Promise<Result>,
  ): SharingApi {
    const { replica, members, shares } = this
    const announced = (code: Code) => connectivity.tried().then(() => describeCode(code))
    const lasting = <Result>(change: () => Result | Promise<Result>): Promise<Result> =>
      shown(change).then((result) => this.whenLasting(result))
    const soleCopies = (device: string): Promise<string[]> =>
      members.soleCopiesOn([members.removable(device)])
    return {
      createLinkCode: ({ lifetimeSeconds = LINK_CODE_SECONDS }) => {
        connectivity.requireOnline()
        return announced(this.linking.invite(lifetimeSeconds * 1000))
      },
      link: ({ code, timeoutSeconds = LINK_TIMEOUT_SECONDS }, call) => {
        connectivity.requireOnline()
        return this.linking.link(code, timeoutSeconds * 1000, call)
      },
      soleCopies: ({ device }) => soleCopies(device),
      removeDevice: async ({ device, force }, call) => {
        if (!force && replica.stores.root.access.enrolments.length > 0) {
          await connectivity.tried()
          await this.enrolment.catchUp(
            call,
            'Work that the other device gave only to the server would be lost. ' +
              'Connect to the server, or remove it anyway: bbfs devices remove NAME --force',
          )
        }
        const files = await soleCopies(device)
        const name = await lasting(() => members.removeDevice(device))
        return { name, soleCopies: files }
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
    }
  }

  /** Returns `result` once a change of members has been carried out in every store, and is durable. */
  async whenLasting<Result>(result: Result): Promise<Result> {
    await this.custodian.job.drain()
    await this.replica.database.durable()
    return result
  }
}
