import type { Call } from '../../base/call.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { enrolmentIn, enrolmentsOf } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { nameFromText, type UserId } from '../../model/ids.js'
import { nextCount } from '../../model/limits.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import type { Grant, Invitation } from './invitations.js'
import { pickOne } from './members.js'

const CATCH_UP_MS = 30_000
const POLL_MS = 50

/** A Team Server as its user sees it, or a user as their server does. */
export interface Party {
  id: UserId
  name: string
  devices: string[]
  connected: boolean
}

/** A user's side of Team Servers: letting one in, listing them, and dismissing one. */
export class Enrolment {
  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'memberLog' | 'outbox' | 'log'>,
    private readonly sync: Pick<Sync, 'peers' | 'exchange'>,
  ) {}

  /** Answers a server that has shown a code. */
  admit({ usedBy }: Invitation, server: Certificate): Grant | undefined {
    const { identity, stores, memberLog } = this.replica
    const enrolled = this.enrolled().includes(server.user.id)
    // A code that is used again must not undo a dismissal made since.
    if (server.user.id === identity.user.id || (usedBy && !enrolled)) return undefined
    this.set(server.user.id, true, [server])
    // A store with no commit never counts as fetched.
    this.replica.outbox.add(stores.root.number, [])
    const share = { store: stores.root.id, name: nameFromText('root') }
    return { certificate: identity.certificate, share, entries: memberLog.page(stores.root) }
  }

  list(): Party[] {
    return this.enrolled().map((id) => {
      const farm = this.serversOf(id)
      const devices = farm.map(({ name }) => name)
      const connected = farm.some((server) => !!this.sync.peers.get(deviceOf(server)))
      return { id, name: devices[0] ?? id.slice(0, 8), devices, connected }
    })
  }

  /** The known servers of the farm that the named server belongs to. */
  farmOf(who: string): Certificate[] {
    return this.serversOf(this.named(who).id)
  }

  /** To its users, a farm looks like one user whose devices are its servers. */
  private serversOf(id: UserId): Certificate[] {
    return this.sync.peers.known().filter(({ user }) => user.id === id)
  }

  /** Dismisses the whole farm that the named server belongs to, and returns its name. */
  dismiss(who: string): string {
    const { id, name } = this.named(who)
    this.set(id, false)
    return name
  }

  requireServer(): void {
    if (this.enrolled().length > 0) return
    throw new UserError(
      'A recovery key gets your files back from a Team Server, and you have none. First run: bbfs enroll',
    )
  }

  /**
   * Waits until this device has all the commits that the user's other devices gave only to a Team Server. If such a
   * device were removed first, its work would be refused, because the removal had not seen it. If a share
   * were left first, the server would drop it. `stakes` ends the error message: it says what would be lost and how
   * to go on.
   */
  async catchUp(call: Call, stakes: string): Promise<void> {
    const { stores, env } = this.replica
    const { peers, exchange } = this.sync
    const started = env.clock.elapsed()
    for (const server of this.enrolled()) {
      for (;;) {
        const peer = peers.connected().find(({ certificate }) => certificate?.user.id === server)
        const pulling = stores.all().some(({ number }) => exchange.isPulling(number))
        if (peer && exchange.hasOpened(peer, stores.root) && !pulling) break
        const greeting = peers.all().some(({ certificate }) => !certificate)
        if ((!peer && !greeting) || env.clock.elapsed() - started > CATCH_UP_MS) {
          throw new UserError(`This device has not caught up with your Team Server. ${stakes}`)
        }
        call.progress('Catching up with your Team Server')
        await sleep(env.clock, POLL_MS)
      }
    }
  }

  /**
   * Whether some Team Server has all of the root store's commits. A peer answers a probe only after it has handled
   * the commits that were pushed before it.
   */
  async isRootDelivered(): Promise<boolean> {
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

  private named(who: string): Party {
    return pickOne(this.list(), who, 'Team Server of yours', 'bbfs servers')
  }

  private enrolled(): UserId[] {
    return enrolmentsOf(this.replica.stores.root.access).map(({ server }) => server)
  }

  private set(server: UserId, active: boolean, introduces: Certificate[] = []): void {
    const { identity, stores, memberLog } = this.replica
    const revision = nextCount(enrolmentIn(stores.root.access, identity.user.id, server)?.revision ?? 0)
    memberLog.append(stores.root, { type: 'enroll', server, active, revision }, { introduces })
  }
}
