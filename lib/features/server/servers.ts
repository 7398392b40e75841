import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { deviceOf } from '../../members/certificates.js'
import { isoTime } from '../../model/wording.js'
import type { Sync } from '../../sync/sync.js'
import type { Replica } from '../../tree/replica.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'
import { formatCode, parseCode } from '../sharing/codes.js'
import type { Connectivity } from '../sharing/connectivity.js'
import { WRONG_KINDS } from '../sharing/linking.js'
import {
  INVITATION_SECONDS,
  JOIN_TIMEOUT_SECONDS,
  LINK_TIMEOUT_SECONDS,
  type Sharing,
  type SharingApi,
} from '../sharing/sharing.js'
import type { DeviceInfo } from '../status/results.js'
import { Enrolment, type ServerInfo } from './enrolment.js'
import { Farm } from './farm.js'
import { Recovery } from './recovery.js'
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

/** Wires together Team Servers: as a user's device deals with them or, on one, as it serves. */
export class Servers {
  readonly farm: Farm | undefined
  private readonly tenants: Tenants | undefined
  private readonly enrolment: Enrolment
  private readonly recovery: Recovery

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
    private readonly sharing: Sharing,
    private readonly connectivity: Connectivity,
    garbage: GarbageCollection,
  ) {
    this.enrolment = new Enrolment(replica, sync.peers, sharing.invitations)
    this.recovery = new Recovery(replica, sync.peers, sharing)
    if (!replica.identity.isServer) return
    this.tenants = new Tenants(replica, sync, sharing.redeemer)
    this.farm = new Farm(replica, sync, garbage)
  }

  /** Listed with the user's devices, since it can do all that they can. */
  recoveryKeys(): DeviceInfo[] {
    const keys = this.sync.peers.siblings(true).filter(({ dormant }) => dormant)
    return keys.map((certificate) => ({
      id: deviceOf(certificate),
      name: certificate.name,
      connected: false,
      self: false,
    }))
  }

  problems(): string[] {
    return [...(this.tenants?.problems() ?? []), ...(this.farm?.replicaCount.problems() ?? [])]
  }

  /** `join` is a device's own, which a server replaces with its own. */
  api(join: SharingApi['join']): ServersApi & Pick<SharingApi, 'join'> {
    const { replica, enrolment, recovery, connectivity, sharing } = this
    const lasting = async <Result>(result: Result): Promise<Result> => {
      await sharing.custodian.worker.drain()
      await replica.database.durable()
      return result
    }
    return {
      servers: () => enrolment.list(),
      dismissServer: async ({ server }) => {
        const soleCopies = await sharing.soleCopiesOn(enrolment.farmOf(server))
        return lasting({ name: enrolment.dismiss(server), soleCopies })
      },
      users: () => this.onServer().list(),
      dropUser: ({ user }) => lasting({ name: this.onServer().drop(user) }),
      enroll: async ({ lifetimeSeconds = INVITATION_SECONDS }) => {
        this.onDevice()
        const code = sharing.invitations.create('enroll', lifetimeSeconds * 1000)
        await connectivity.tried()
        return lasting({ code: formatCode(code), expires: isoTime(code.expiresMs) })
      },
      makeRecoveryKey: async () => {
        this.onDevice()
        enrolment.requireServer()
        await connectivity.tried()
        const key = await lasting(recovery.makeKey())
        return { key, delivered: await this.isRootDelivered() }
      },
      recover: ({ key, timeoutSeconds = LINK_TIMEOUT_SECONDS }, call) => {
        this.onDevice()
        connectivity.requireOnline()
        return recovery.recover(key, timeoutSeconds * 1000, call)
      },
      join: async (args, call) => {
        if (!this.tenants) return join(args, call)
        const code = parseCode(args.code)
        if (code.kind === 'share') throw new UserError('A Team Server takes only a code from: bbfs enroll')
        if (code.kind !== 'enroll') throw new UserError(WRONG_KINDS[code.kind])
        connectivity.requireOnline()
        const { store, user } = await this.tenants.enroll(
          code,
          (args.timeoutSeconds ?? JOIN_TIMEOUT_SECONDS) * 1000,
          call,
        )
        return { store, path: user, role: 'server' }
      },
    }
  }

  /** A probe is answered after the push that went before it. */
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

  private onServer(): Tenants {
    if (!this.tenants)
      throw new UserError(
        'This device is not a Team Server. For the people in a shared folder: bbfs members DIR',
      )
    return this.tenants
  }

  private onDevice(): void {
    if (this.tenants) throw new UserError("This is a Team Server. Run that on a user's device.")
  }
}
