import { UserError } from '../../base/errors.js'
import type { Job } from '../../base/jobs.js'
import { scan } from '../../db/database.js'
import { refOf } from '../../log/keys.js'
import { hasArrived, ROOT_STORE } from '../../log/stores.js'
import { isRevoked, userRole } from '../../members/access.js'
import { deviceOf, rootStoreOf, type User } from '../../members/certificates.js'
import { kindOf, nameFromText, ROOT, type StoreId } from '../../model/ids.js'
import { trashedPlace, winningPlace } from '../../model/places.js'
import type { Peers } from '../../sync/peers.js'
import { placeOf } from '../../tree/editor.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { parseCode, requireKind } from '../sharing/codes.js'
import type { Party } from '../sharing/enrolment.js'
import { pickOne } from '../sharing/members.js'
import { saysAbandoned } from '../sharing/share-leaver.js'
import { anchorRef } from '../sharing/shares.js'
import { JOIN_TIMEOUT_SECONDS, type Sharing, type SharingApi } from '../sharing/sharing.js'

type Parts = Uses<'identity' | 'objects' | 'feed' | 'stores' | 'memberLog' | 'outbox' | 'author'>

const DELAY_MS = 50

export interface UserInfo extends Party {
  dismissed: boolean
}

/**
 * The users of a Team Server and their stores. The farm's own root store lists them: it holds one anchor for each
 * user's root store and one for each store that any of them shares, so every server of the farm keeps the same.
 */
export class Tenants {
  private readonly job: Job

  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
    private readonly sharing: Pick<Sharing, 'connectivity' | 'invitations' | 'whenLasting'>,
  ) {
    this.job = replica.jobs.addResumable("follow the users' shared folders", () => this.step())
    replica.feed.on((before, after) => {
      const row = after ?? before
      if (!row || row.store === ROOT_STORE || kindOf(row.id) !== 'anchor' || !before?.slot === !after?.slot)
        return
      this.job.wake(DELAY_MS)
    })
    for (const signal of [replica.stores.changed, replica.identity.certificatesChanged])
      signal.on(() => this.job.wake(DELAY_MS))
  }

  /** On a Team Server, `bbfs join` takes on a user. */
  async join(...[args, call]: Parameters<SharingApi['join']>): ReturnType<SharingApi['join']> {
    const { database, outbox, stores, memberLog } = this.replica
    const { connectivity, invitations } = this.sharing
    const code = parseCode(args.code)
    if (code.kind === 'share') throw new UserError('A Team Server takes only a code from: bbfs enroll')
    requireKind(code, 'enroll')
    connectivity.requireOnline()
    const timeoutMs = (args.timeoutSeconds ?? JOIN_TIMEOUT_SECONDS) * 1000
    const { certificate, entries = [] } = await invitations.redeem(code, timeoutMs, call)
    const store = rootStoreOf(certificate.user.id)
    database.transact(() => {
      this.keep(store, `${certificate.user.name.replaceAll('/', '-')} ${certificate.user.id.slice(0, 8)}`)
      outbox.commitNow(stores.root, [{ type: 'certificate', certificate, store }])
      memberLog.take(stores.ensure(store), entries, 'member')
    })
    await database.durable()
    return { store, path: certificate.user.name, role: 'server' }
  }

  list(): UserInfo[] {
    const { identity, stores } = this.replica
    return this.users().map(({ id, name }) => {
      const root = stores.byId(rootStoreOf(id))
      const devices = identity
        .others()
        .filter((it) => it.user.id === id && !it.dormant && !(root && isRevoked(root.access, it)))
      return {
        id,
        name,
        devices: devices.map((it) => it.name),
        connected: devices.some((it) => !!this.peers.get(deviceOf(it))),
        dismissed: !!root?.dismissedBy,
      }
    })
  }

  /** Deletes the farm's copy of the user's own files, and of each shared folder that no other user has. */
  drop(who: string): Promise<{ name: string }> {
    const { id, name } = pickOne(this.list(), who, 'user of this server', 'bbfs users')
    const anchor = this.anchorOf(rootStoreOf(id))
    if (!anchor) throw new UserError(`${name} is not a user of this server.`)
    this.replica.database.transact(() => this.release(anchor))
    return this.sharing.whenLasting({ name })
  }

  private users(): User[] {
    const users = new Map(this.replica.identity.others().map(({ user }) => [user.id, user]))
    return [...users.values()].filter(({ id }) => this.anchorOf(rootStoreOf(id))?.slot)
  }

  problems(): string[] {
    return this.list()
      .filter(({ dismissed }) => dismissed)
      .map(
        ({ name, id }) =>
          `${name} has dismissed this server. To delete their files here: bbfs users drop ${id.slice(0, 12)}`,
      )
  }

  /** Keeps each share that some user has an anchor for, and releases each that none of the users belongs to. */
  private step(): boolean {
    const { stores } = this.replica
    const users = this.users()
    const wanted = new Set<string>()
    for (const [key] of scan(this.replica.objects.tables.tenantAnchors)) {
      const { store, id } = refOf(key)
      const user = users.find((it) => rootStoreOf(it.id) === stores.get(store)?.id)
      const shared = id as string as StoreId
      if (!user || this.isRootStore(shared)) continue
      wanted.add(shared)
      this.keep(shared, `shared ${id.slice(0, 8)}`)
      const known = stores.byId(shared)
      if (!known || !hasArrived(known)) stores.addContact(shared, user.id)
    }
    // None of the users has an anchor for the share, as far as this server knows. But another server may have seen an
    // anchor that has yet to arrive here. So the share is released only if none of the users is a member either.
    for (const store of stores.all()) {
      const { id, access } = store
      const anchor = access.founding && hasArrived(store) && !wanted.has(id) ? this.anchorOf(id) : undefined
      const members = users.filter((user) => userRole(access, id, user.id))
      if (!anchor?.slot || !members.every((user) => this.hasAbandoned(user, id))) continue
      if (members.length > 0) stores.abandon(store)
      this.release(anchor)
    }
    return false
  }

  /** A user who left a split share with nobody to tell stays on its member list. */
  private hasAbandoned(user: User, share: StoreId): boolean {
    const { stores, objects } = this.replica
    const root = stores.byId(rootStoreOf(user.id))
    return !!root && saysAbandoned(objects.get({ ...anchorRef(share), store: root.number }))
  }

  /**
   * A user could write an anchor that names someone else's root store, to have the server fetch that store or keep
   * it after a drop. Such anchors are ignored.
   */
  private isRootStore(store: StoreId): boolean {
    const { identity } = this.replica
    return [identity.certificate, ...identity.others()].some(({ user }) => rootStoreOf(user.id) === store)
  }

  private anchorOf(store: StoreId): Row | undefined {
    return this.replica.objects.get(anchorRef(store))
  }

  private keep(store: StoreId, label: string): void {
    const { objects, author } = this.replica
    const row = this.anchorOf(store) ?? objects.blank(anchorRef(store))
    const moves = (winningPlace(row.state)?.value.moves ?? -1) + 1
    const name = nameFromText(label)
    if (!row.slot) author.write(row, { place: { parent: ROOT, name, moves, born: false } })
  }

  private release(anchor: Row): void {
    if (anchor.slot)
      this.replica.author.write(anchor, { place: trashedPlace(placeOf(anchor), anchor.slot, []) })
  }
}
