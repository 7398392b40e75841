import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import { recordsIn, type Commit } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { membersOf, userRole } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import { ROOT, type Name } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { isTrashed, nextStay, trashedPlace, winningPlace } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import { MAX_ASKED, type FileContent } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import { placeOf } from '../../tree/editor.js'
import { copyRef } from '../../tree/migrator.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, lackingBranches, type Row } from '../../tree/rows.js'
import { findUnaccepted } from './acceptance.js'
import type { Enrolment } from './enrolment.js'
import type { HasFetched, Members } from './members.js'
import { currentVersions, isContribution } from './rescue.js'

type Parts = Uses<
  'identity' | 'objects' | 'rows' | 'stores' | 'localContent' | 'entries' | 'log' | 'author' | 'editor'
>

/** Whether the user's devices may hold the last copy of a version that someone else wrote. */
type MayHold = (row: Row, body: Body) => boolean

const DELIVERY_MS = 10_000
const POLL_MS = 200
/** The name that a share's anchor gets in the trash, if the share's files stay as an ordinary folder. */
const UNSHARED = 'unshared' as Name

/**
 * Carries out `bbfs leave`. It checks that no file would be lost, and deletes the share's anchor, which is its
 * entry in the root store. That change reaches all the user's devices, and `Custodian` does the rest on each.
 */
export class ShareLeaver {
  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly members: Members,
    private readonly enrolment: Enrolment,
    private readonly hasFetched: HasFetched,
  ) {}

  /** Returns true if the user was the only member, in which case the share becomes an ordinary folder. */
  async leave(store: Store, force: boolean, call: Call): Promise<boolean> {
    const { identity, stores, database, localContent } = this.replica
    const belongs = !!stores.ownRole(store.number)
    if (belongs && membersOf(store.access).length === 1) {
      await this.unshare(store)
      return true
    }
    if (belongs) {
      this.members.requireAnotherOwner(store, identity.user)
      if (!force) await this.requireDelivered(store, call)
    }
    // A member who was removed keeps only what they wrote or promised to keep.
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
      this.deleteAnchor(store)
    })
    return false
  }

  /**
   * Whether the other members may still be fetching from here a file that none of them has. With none of them
   * connected, the answer is yes.
   */
  isBeingFetched(store: Store): boolean {
    const { objects } = this.replica
    const others = this.connectedMembers(store).flatMap(({ certificate }) => certificate ?? [])
    if (others.length === 0) return true
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      if (row.local || isFolder(row) || lackingBranches(row).length > 0) continue
      const answers = others.map((certificate) => this.hasFetched(certificate, row))
      if (answers.includes(false) && !answers.includes(true)) return true
    }
    return false
  }

  /**
   * Inside a transaction: the versions that may be lost if this device drops the store. If the user left on another
   * device, that one checked only the files that it had heard of, so this device checks the user's files again.
   */
  atRiskIfDropped(store: Store): Set<Dot> {
    const { identity, localContent } = this.replica
    const { commits } = findUnaccepted(this.replica, this.sync.reports, store)
    const dots = this.writtenIn(store, commits)
    if (winningPlace(this.anchorOf(store).state)?.device !== identity.device) {
      const devices = this.otherDevices(store)
      for (const [row, head] of currentVersions(this.replica, store)) {
        const isHere = head.value.content.size === 0 || localContent.isCopy(row, head.value)
        if (!isHere || !isContribution(this.replica, row, head)) continue
        if (!devices.some((certificate) => this.hasFetched(certificate, row))) dots.add(head.dot)
      }
    }
    for (const [, { dot, value }] of currentVersions(this.replica, store))
      if (localContent.kept.isOwed(store.number, value.content)) dots.add(dot)
    return dots
  }

  /** The files and new folders that this device put in these commits, and those of its siblings that it has. */
  private writtenIn(store: Store, commits: readonly Commit[]): Set<Dot> {
    const { identity, objects, localContent } = this.replica
    const written = new Set<Dot>()
    for (const commit of commits) {
      for (const record of recordsIn(commit)) {
        if (record.type === 'place' && !record.version.value.from) written.add(record.version.dot)
        if (record.type !== 'body') continue
        const row = objects.get({ store: store.number, id: record.object })
        if (commit.author === identity.device || (row && localContent.isCopy(row, record.version.value)))
          written.add(record.version.dot)
      }
    }
    return written
  }

  /** Inside a transaction. The deletion lists the admissions that it ends, so it cannot end a later one. */
  private deleteAnchor(store: Store, nameInTrash?: Name): void {
    const { stores, objects, editor, author } = this.replica
    const anchor = editor.prepareToLeave(this.anchorOf(store))
    const seen = this.members.admissions(store)
    const from = must(objects.positionOf(anchor), 'an anchor has a position')
    const place = trashedPlace(placeOf(anchor), from, seen, nameInTrash)
    author.write(anchor, { place: { ...place, journey: nextStay(place, stores.root.id) } })
  }

  /**
   * Puts an ordinary folder, with a copy of all that the share holds, in the share's place. It never writes to the
   * share's files: a device that takes its user for the only member may not have heard that someone has joined.
   */
  private async unshare(store: Store): Promise<void> {
    const { objects, editor, entries, author, database, rows } = this.replica
    await this.vfs.renamer.fetchBeneath(objects.rootFolder(store.number)).catch(() => {
      throw new UserError(
        'Some files of this folder are not on this device. Bring your other devices online first.',
      )
    })
    // Another of the user's devices may have left meanwhile.
    if (!this.anchorOf(store).slot) throw new UserError('You have just left this folder on another device.')
    // Preparing the move can rename the folder's neighbours. It is done outside `serve`, so that the kernel is told.
    const anchor = database.transact(() => editor.prepareToLeave(this.anchorOf(store)))
    this.vfs.changes.serve('all', () => {
      const at = { ...must(anchor.slot, 'the anchor shows'), name: entries.knownName(anchor) }
      rows.renumber(anchor)
      this.deleteAnchor(store, UNSHARED)
      const seed = must(this.copySeedOf(store), 'the anchor is marked as unshared')
      const folder = { ...objects.blank(copyRef(ROOT, seed), anchor.inode), presence: anchor.presence }
      editor.claim(author.write(folder, { place: { ...at, moves: 0, born: true } }))
      this.vfs.mover.copyShare(store.number, seed, { known: true })
    })
    await this.vfs.mover.finish()
  }

  /** The seed of the copy's ids (see `copyRef`), if the user's last leaving made the share an ordinary folder. */
  copySeedOf(store: Store): string | undefined {
    const places = this.anchorOf(store).state.place?.heads.map(({ value }) => value)
    const place = places?.find((it) => isTrashed(it) && it.name === UNSHARED)
    return place && `${store.id} ${place.journey?.count}`
  }

  private anchorOf(store: Store): Row {
    const { objects } = this.replica
    return objects.outer(objects.rootFolder(store.number))
  }

  /**
   * Waits until other members have all that the user's devices hold, since nobody fetches from them after leaving.
   */
  private async requireDelivered(store: Store, call: Call): Promise<void> {
    const { stores } = this.replica
    const { clock } = this.replica.env
    await this.enrolment.catchUp(
      call,
      'The server drops the folder when you leave, and may have the only copy of some files. ' +
        'Connect to the server, or leave anyway with --force.',
    )
    const started = clock.elapsed()
    // If the user has other devices or servers, those may hold any version, so all versions must be checked.
    const hasMore = this.sync.peers.known().some((certificate) => stores.roleOf(stores.root, certificate))
    const mayHold: MayHold = (row, body) => hasMore || this.replica.localContent.isCopy(row, body)
    for (;;) {
      const left = (await this.undelivered(store, mayHold)).length
      if (left === 0) return
      if (this.connectedMembers(store).length === 0 || clock.elapsed() - started > DELIVERY_MS) {
        throw new UserError(
          `You wrote or keep ${count(left, 'file')} there that no other member who is online has. Try again when one has ` +
            'caught up, or use --force to leave now and keep them in a folder of your own.',
        )
      }
      call.progress(`Waiting for another member to fetch ${count(left, 'file')}`)
      await sleep(clock, POLL_MS)
    }
  }

  isLevelWithMember(store: Store): boolean {
    return this.connectedMembers(store).some((peer) => this.sync.exchange.isLevelWith(peer, store))
  }

  private connectedMembers(store: Store): Peer[] {
    return this.sync.peers
      .in(store)
      .filter(({ certificate }) => certificate && this.isOtherMember(store, certificate))
  }

  private otherDevices(store: Store): Certificate[] {
    return this.replica.identity.others().filter((certificate) => this.isOtherMember(store, certificate))
  }

  /** A Team Server does not count as another member, because it drops the store when its user leaves. */
  private isOtherMember({ access, id }: Store, { user }: Certificate): boolean {
    return user.id !== this.replica.identity.user.id && !!userRole(access, id, user.id)
  }

  /**
   * The versions that no other member is found to keep. For one that the user wrote or promised to keep, a report
   * is not enough: a connected member must say so now.
   */
  private async undelivered(store: Store, mayHold: MayHold): Promise<Dot[]> {
    const { objects, identity } = this.replica
    const devices = this.otherDevices(store)
    const isAtRisk = (row: Row, { device, value }: Version<Body>): boolean =>
      mayHold(row, value) &&
      !devices.some((certificate) => {
        const has = this.hasFetched(certificate, row)
        return has === true || (has === false && deviceOf(certificate) === device)
      })
    const dots: Dot[] = []
    let files: (FileContent & { dot: Dot })[] = []
    const ask = async (): Promise<void> => {
      for (const peer of this.connectedMembers(store)) {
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
