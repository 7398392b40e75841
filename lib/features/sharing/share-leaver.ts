import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import type { Store } from '../../log/stores.js'
import { membersOf, userRole } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import type { Body } from '../../model/object.js'
import { winningPlace } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import { MAX_ASKED, type FileContent } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import { lackingBranches } from '../../tree/holding.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { findUnaccepted } from './acceptance.js'
import type { Members } from './members.js'
import { contributions, currentVersions, writtenIn } from './rescue.js'
import { catchUpWithServers } from './server-check.js'
import { deleteAnchor, unshare } from './unsharing.js'

/** Whether a device's last report says that it has a file as it is now. Undefined if it does not keep it. */
export type HasFetched = (device: Certificate, file: Row) => boolean | undefined

/** Whether the user's devices may hold the last copy of a version that someone else wrote. */
type MayHold = (row: Row, body: Body) => boolean

const DELIVERY_MS = 10_000
const POLL_MS = 200

/** Leaves a store. It deletes the anchor; the custodian on each of the user's devices does the rest. */
export class ShareLeaver {
  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly members: Members,
    private readonly hasFetched: HasFetched,
  ) {}

  /** Returns whether the files stay, as they do when there is nobody else to have them. */
  async leave(store: Store, force: boolean, call: Call): Promise<boolean> {
    const { identity, stores, database, localContent } = this.replica
    const belongs = !!stores.ownRole(store.number)
    if (belongs && membersOf(store.access).length === 1) {
      await unshare(this.replica, this.vfs, store)
      return true
    }
    if (belongs) {
      this.members.requireAnotherOwner(store, identity.user)
      if (!force) await this.requireDelivered(store, call)
    }
    // A removed member answers only for their own work.
    const mayHold: MayHold = (row, body) => belongs && localContent.isCopy(row, body)
    const unkept = force || !belongs ? await this.undelivered(store, mayHold) : []
    database.transact(() => {
      // Other members have given receipts for all that is not in `unkept`.
      const owed = new Set(unkept)
      const versions = [...currentVersions(this.replica, store)]
      for (const [, { value }] of versions)
        if (localContent.kept.isOwed(store.number, value.content))
          localContent.kept.release(store.number, value.content)
      for (const [row, version] of versions)
        if (owed.has(version.dot)) localContent.kept.add(row, version, { owed: true })
      deleteAnchor(this.replica, store)
    })
    return false
  }

  /** Whether the other members may still be fetching a file that none of them has. Only connected ones can tell. */
  isBeingFetched(store: Store): boolean {
    const { objects } = this.replica
    const others = this.others(store).flatMap(({ certificate }) => certificate ?? [])
    if (others.length === 0) return true
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      if (row.local || isFolder(row) || lackingBranches(row).length > 0) continue
      const answers = others.map((certificate) => this.hasFetched(certificate, row))
      if (answers.includes(false) && !answers.includes(true)) return true
    }
    return false
  }

  /**
   * Inside a transaction: the versions that may be lost if this device drops the store. That a member has a commit
   * does not mean that it has the bytes, and the device that left asked only about what it had heard of.
   */
  takeUndelivered(store: Store): Set<Dot> {
    const { identity, objects } = this.replica
    const dots = writtenIn(
      this.replica,
      store,
      findUnaccepted(this.replica, this.sync.reports, store).commits,
    )
    const anchor = objects.outer(objects.rootFolder(store.number))
    if (winningPlace(anchor.state)?.device !== identity.device) {
      const keepers = this.otherDevices(store)
      for (const [row, dot] of contributions(this.replica, store))
        if (!keepers.some((certificate) => this.hasFetched(certificate, row))) dots.add(dot)
    }
    for (const [, { dot, value }] of currentVersions(this.replica, store))
      if (this.replica.localContent.kept.isOwed(store.number, value.content)) dots.add(dot)
    return dots
  }

  /** Once this user is out, nobody will fetch from their devices again. */
  private async requireDelivered(store: Store, call: Call): Promise<void> {
    const { stores } = this.replica
    const { clock } = this.replica.env
    await catchUpWithServers(
      this.replica,
      this.sync,
      call,
      'The server drops the folder when you leave, and may have the only copy of some files. ' +
        'Connect to the server, or leave anyway with --force.',
    )
    const started = clock.elapsed()
    // The user's other devices and servers may have anything.
    const hasMore = this.sync.peers.known().some((certificate) => stores.roleOf(stores.root, certificate))
    const mayHold: MayHold = (row, body) => hasMore || this.replica.localContent.isCopy(row, body)
    for (;;) {
      const left = (await this.undelivered(store, mayHold)).length
      if (left === 0) return
      if (this.others(store).length === 0 || clock.elapsed() - started > DELIVERY_MS) {
        throw new UserError(
          `You wrote or keep ${count(left, 'file')} there that no other member who is online has. Try again when one has ` +
            'caught up, or use --force to leave now and keep them in a folder of your own.',
        )
      }
      call.progress(`Waiting for another member to fetch ${count(left, 'file')}`)
      await sleep(clock, POLL_MS)
    }
  }

  private others(store: Store): Peer[] {
    return this.sync.peers
      .in(store)
      .filter(({ certificate }) => certificate && this.isOtherMember(store, certificate))
  }

  private otherDevices(store: Store): Certificate[] {
    return this.replica.identity.others().filter((certificate) => this.isOtherMember(store, certificate))
  }

  /** A Team Server is none: it drops the store when its user leaves. */
  private isOtherMember({ access, id }: Store, { user }: Certificate): boolean {
    return user.id !== this.replica.identity.user.id && !!userRole(access, id, user.id)
  }

  /** The versions that no other member is found to keep. Those that the user wrote or promised need a fresh word. */
  private async undelivered(store: Store, mayHold: MayHold): Promise<Dot[]> {
    const { objects, identity } = this.replica
    const keepers = this.otherDevices(store)
    const isAtRisk = (row: Row, { device, value }: Version<Body>): boolean =>
      mayHold(row, value) &&
      !keepers.some((certificate) => {
        const has = this.hasFetched(certificate, row)
        return has === true || (has === false && deviceOf(certificate) === device)
      })
    const dots: Dot[] = []
    let files: (FileContent & { dot: Dot })[] = []
    const ask = async (): Promise<void> => {
      for (const peer of this.others(store)) {
        const reply =
          files.length > 0 && (await peer.request('keeps', { store: store.id, files }).catch(() => false))
        files = files.filter((_, index) => typeof reply !== 'object' || !reply.answers[index])
      }
      dots.push(...files.splice(0).map(({ dot }) => dot))
    }
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      for (const { version } of row.local || isFolder(row) ? [] : branchesOf(row.state)) {
        const own = identity.certificateOf(version.device)?.user.id === identity.user.id
        const promised = this.replica.localContent.kept.isOwed(store.number, version.value.content)
        if (version.value.content.size > 0 && (own || promised || isAtRisk(row, version)))
          files.push({ object: row.id, content: version.value.content, dot: version.dot })
        if (files.length === MAX_ASKED) await ask()
      }
    }
    await ask()
    return dots
  }
}
