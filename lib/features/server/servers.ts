import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { deviceOf } from '../../members/certificates.js'
import type { Sync } from '../../sync/sync.js'
import type { Replica } from '../../tree/replica.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'
import { describeCode, parseCode, requireKind } from '../sharing/codes.js'
import type { Connectivity } from '../sharing/connectivity.js'
import type { ServerInfo } from '../sharing/enrolment.js'
import {
  INVITATION_SECONDS,
  JOIN_TIMEOUT_SECONDS,
  LINK_TIMEOUT_SECONDS,
  type Sharing,
  type SharingApi,
} from '../sharing/sharing.js'
import type { DeviceInfo } from '../status/results.js'
import { Farm } from './farm.js'
import { Tenants, type UserInfo } from './tenants.js'

/** The calls of the control API that concern Team Servers. */
export interface ServersApi {
  enroll(args: { lifetimeSeconds?: number }): Promise<{ code: string; expires: string }>
  /** One entry for each farm. */
  servers(): ServerInfo[]
  /** Dismisses the server even if it has `soleCopies`, since it may no longer be trusted. */
  dismissServer(args: { server: string }): Promise<{ name: string; soleCopies: string[] }>
  /** `delivered`: a Team Server has heard of the key. */
  makeRecoveryKey(): Promise<{ key: string; delivered: boolean }>
  recover(
    args: { key: string; timeoutSeconds?: number },
    call: Call,
  ): Promise<{ user: string; device: string }>
  users(): UserInfo[]
  dropUser(args: { user: string }): Promise<{ name: string }>
}

/**
 * Wires together both sides of Team Servers: a user's dealings with them and, if this device is one, its serving.
 */
export class Servers {
  readonly farm: Farm | undefined
  private readonly tenants: Tenants | undefined

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
    private readonly sharing: Sharing,
    private readonly connectivity: Connectivity,
    garbage: GarbageCollection,
  ) {
    if (!replica.identity.isServer) return
    this.tenants = new Tenants(replica, sync.peers, sharing.invitations)
    this.farm = new Farm(replica, sync, garbage)
  }

  /** The user's recovery key is listed with their devices, since it can do all that a device can. */
  recoveryKeys(): DeviceInfo[] {
    const keys = this.sync.peers.siblings(true).filter(({ dormant }) => dormant)
    return keys.map((key) => ({ id: deviceOf(key), name: key.name, connected: false, self: false }))
  }

  problems(): string[] {
    return [...(this.tenants?.problems() ?? []), ...(this.farm?.problems() ?? [])]
  }

  /** `join` is the call that joins a share. On a Team Server, `bbfs join` takes on a user instead. */
  api(join: SharingApi['join']): ServersApi & Pick<SharingApi, 'join'> {
    const { connectivity, sharing } = this
    const { enrolment, linking, members } = sharing

    return {
      servers: () => enrolment.list(),
      dismissServer: async ({ server }) => {
        const soleCopies = await members.soleCopiesOn(enrolment.farmOf(server))
        return sharing.whenLasting({ name: enrolment.dismiss(server), soleCopies })
      },
      users: () => this.requireTenants().list(),
      dropUser: ({ user }) => sharing.whenLasting({ name: this.requireTenants().drop(user) }),
      enroll: async ({ lifetimeSeconds = INVITATION_SECONDS }) => {
        this.refuseOnServer()
        const code = sharing.invitations.create('enroll', lifetimeSeconds * 1000)
        await connectivity.tried()
        return sharing.whenLasting(describeCode(code))
      },
      makeRecoveryKey: async () => {
        this.refuseOnServer()
        enrolment.requireServer()
        await connectivity.tried()
        const key = await sharing.whenLasting(linking.makeRecoveryKey())
        return { key, delivered: await this.isRootDelivered() }
      },
      recover: ({ key, timeoutSeconds = LINK_TIMEOUT_SECONDS }, call) => {
        this.refuseOnServer()
        connectivity.requireOnline()
        return linking.recover(key, timeoutSeconds * 1000, call)
      },
      join: async (args, call) => {
        if (!this.tenants) return join(args, call)
        const code = parseCode(args.code)
        if (code.kind === 'share') throw new UserError('A Team Server takes only a code from: bbfs enroll')
        requireKind(code, 'enroll')
        connectivity.requireOnline()
        const timeoutMs = (args.timeoutSeconds ?? JOIN_TIMEOUT_SECONDS) * 1000
        const { store, user } = await this.tenants.enroll(code, timeoutMs, call)
        return { store, path: user, role: 'server' }
      },
    }
  }

  /**
   * Whether some Team Server has all of the root store's commits. A peer answers a probe only after it has handled
   * the commits that were pushed before it.
   */
  private async isRootDelivered(): Promise<boolean> {
    const { stores, log, identity } = this.replica
    const servers = this.sync.peers
      .in(stores.root)
      .filter(({ certificate }) => certificate?.user.id !== identity.user.id)
    const reports = await Promise.all(servers.map((peer) => peer.request('probe', {}).catch(() => undefined)))
    const heads = log.heads(stores.root).join()
    return reports.some((report) =>
      report?.stores.some((it) => it.store === stores.root.id && it.heads.join() === heads),
    )
  }

  private requireTenants(): Tenants {
    if (!this.tenants)
      throw new UserError(
        'This device is not a Team Server. For the people in a shared folder: bbfs members DIR',
      )
    return this.tenants
  }

  private refuseOnServer(): void {
    if (this.tenants) throw new UserError("This is a Team Server. Run that on a user's device.")
  }
}
