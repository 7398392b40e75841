import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import { ROOT_STORE, type Store } from '../../log/stores.js'
import { membersOf, userRole } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import { ROOT, type DeviceId, type Name } from '../../model/ids.js'
import type { Body, Place } from '../../model/object.js'
import { isTrashed, nextStay, trashedPlace } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import { MAX_ASKED, type FileContent } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import { placeOf } from '../../tree/editor.js'
import { copyRef } from '../../tree/migrator.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { isContribution, isOwn } from './acceptance.js'
import type { Enrolment } from './enrolment.js'
import type { MemberUpkeep } from './member-upkeep.js'
import type { HasFetched, Members } from './members.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'feed'
  | 'rows'
  | 'stores'
  | 'localContent'
  | 'entries'
  | 'author'
  | 'editor'
  | 'log'
  | 'outbox'
>

/** Whether the user's devices may hold the last copy of a version that someone else wrote. */
type MayHold = (row: Row, version: Version<Body>) => boolean

type Asked = FileContent & { readonly dot: Dot }

const DELIVERY_MS = 10_000
const POLL_MS = 200
/** The name that a share's anchor gets in the trash, if the share's files stay as an ordinary folder. */
const UNSHARED = 'unshared' as Name
/** The name that it gets if the user left a split share with nobody on their side to tell. */
const ABANDONED = 'abandoned' as Name

/**
 * Carries out `bbfs leave`. It checks that no file would be lost, and deletes the share's anchor, which is its
 * entry in the root store. That change reaches all the user's devices, and `LeaveFinisher` does the rest on each.
 */
export class ShareLeaver {
  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly members: Members,
    private readonly upkeep: MemberUpkeep,
    private readonly enrolment: Enrolment,
    private readonly hasFetched: HasFetched,
  ) {
    // A device that was away may hear of the leaving and of a later joining at once, so it notes the former here.
    replica.feed.on((before, after) => {
      if (after?.store !== ROOT_STORE || !saysAbandoned(after) || saysAbandoned(before)) return
      const store = replica.stores.byId(after.id)
      if (store) replica.database.transact(() => replica.stores.abandon(store))
    })
  }

  /** Returns true if the user was the only member, in which case the share becomes an ordinary folder. */
  async leave(store: Store, force: boolean, call: Call): Promise<boolean> {
    const { identity, stores, database, localContent, jobs } = this.replica
    const belongs = !!stores.ownRole(store.number)
    if (belongs && membersOf(store.access).length === 1) {
      await this.unshare(store)
      return true
    }
    const isSplit = belongs && this.upkeep.isSplit(store)
    const isUnheard = (): boolean => isSplit && connectedMembers(this.replica, this.sync, store).length === 0
    if (!force && isUnheard()) {
      throw new UserError(
        'This folder has split, and no member on your side is connected to hear that you leave. Try again when one ' +
          'is, or use --force to leave now and keep your files in a folder of your own.',
      )
    }
    if (belongs) {
      // After a split, the last owner may have nobody on their side whom they could name.
      if (!(isSplit && force)) this.members.requireAnotherOwner(store, identity.user)
      if (!force) await this.requireDelivered(store, call)
    }
    // A member who was removed keeps only what they wrote, moved in or promised to keep.
    const mayHold: MayHold = (row, version) =>
      localContent.isCopy(row, version.value) && (belongs || isContribution(this.replica, row, version))
    const owed = force || !belongs ? await this.undelivered(store, mayHold) : []
    while (owed.length > 0) {
      const some = owed.splice(-MAX_ASKED)
      database.transact(() => {
        for (const { object: id, dot, content } of some)
          localContent.kept.add({ store: store.number, id }, { dot, value: { content } }, { owed: true })
      })
      await jobs.pause()
    }
    database.transact(() => this.deleteAnchor(store, force && isUnheard() ? ABANDONED : undefined))
    return false
  }

  /** Inside a transaction. The deletion lists the admissions that it ends, so it cannot end a later one. */
  private deleteAnchor(store: Store, nameInTrash?: Name): void {
    const { stores, objects, editor, author } = this.replica
    const anchor = editor.prepareToLeave(anchorOf(this.replica, store))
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
    if (!anchorOf(this.replica, store).slot)
      throw new UserError('You have just left this folder on another device.')
    // Preparing the move can rename the folder's neighbours. It is done outside `serve`, so that the kernel is told.
    const anchor = database.transact(() => editor.prepareToLeave(anchorOf(this.replica, store)))
    this.vfs.changes.serve('all', () => {
      const at = { ...must(anchor.slot, 'the anchor shows'), name: entries.knownName(anchor) }
      rows.renumber(anchor)
      this.deleteAnchor(store, UNSHARED)
      const seed = must(copySeedOf(this.replica, store), 'the anchor is marked as unshared')
      const folder = { ...objects.blank(copyRef(ROOT, seed), anchor.inode), presence: anchor.presence }
      editor.claim(author.write(folder, { place: { ...at, moves: 0, born: true } }))
      this.vfs.mover.copyShare(store.number, seed, { known: true })
    })
    await this.vfs.mover.finish()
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
    const mayHold: MayHold = (row, { value }) => hasMore || this.replica.localContent.isCopy(row, value)
    for (;;) {
      const left = (await this.undelivered(store, mayHold)).length
      if (left === 0) return
      if (
        connectedMembers(this.replica, this.sync, store).length === 0 ||
        clock.elapsed() - started > DELIVERY_MS
      ) {
        throw new UserError(
          `You wrote or keep ${count(left, 'file')} there that no other member who is online has. Try again when one has ` +
            'caught up, or use --force to leave now and keep them in a folder of your own.',
        )
      }
      call.progress(`Waiting for another member to fetch ${count(left, 'file')}`)
      await sleep(clock, POLL_MS)
    }
  }

  /**
   * The versions that no other member is found to keep. For one that the user wrote or promised to keep, a report
   * is not enough: a connected member must give a receipt now, and that ends the promise.
   */
  private async undelivered(store: Store, mayHold: MayHold): Promise<Asked[]> {
    const { replica } = this
    const { objects, identity, database, outbox, log } = replica
    const { kept } = replica.localContent
    // Programs may go on writing, and `LeaveFinisher` must know which versions came too late to be asked about.
    database.transact(() => {
      outbox.flush(store)
      log.note(store, 'asked')
    })
    const devices = identity.others().filter((certificate) => isOtherMember(replica, store, certificate))
    const isReported = (row: Row, author: DeviceId): boolean =>
      devices.some((certificate) => {
        const has = this.hasFetched(certificate, row)
        return has === true || (has === false && deviceOf(certificate) === author)
      })
    const undelivered: Asked[] = []
    let files: Asked[] = []
    const ask = async (): Promise<void> => {
      for (const peer of connectedMembers(replica, this.sync, store)) {
        const reply =
          files.length > 0 && (await peer.request('keeps', { store: store.id, files }).catch(() => false))
        if (typeof reply !== 'object') continue
        database.transact(() => {
          for (const [index, { content }] of files.entries())
            if (reply.answers[index] && kept.isOwed(store.number, content))
              kept.release(store.number, content)
        })
        files = files.filter((_, index) => !reply.answers[index])
      }
      undelivered.push(...files.splice(0))
    }
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      for (const { version } of row.local || isFolder(row) ? [] : branchesOf(row.state)) {
        const { dot, device, value } = version
        const isOurs = isOwn(replica, device) || kept.isOwed(store.number, value.content)
        if (value.content.size > 0 && (isOurs || (mayHold(row, version) && !isReported(row, device))))
          files.push({ object: row.id, content: value.content, dot })
        if (files.length === MAX_ASKED) await ask()
      }
    }
    await ask()
    return undelivered
  }
}

export function anchorOf({ objects }: Uses<'objects'>, store: Store): Row {
  return objects.outer(objects.rootFolder(store.number))
}

/** The seed of the copy's ids (see `copyRef`), if the user's last leaving made the share an ordinary folder. */
export function copySeedOf(replica: Uses<'objects'>, store: Store): string | undefined {
  const place = trashedAs(anchorOf(replica, store), UNSHARED)
  return place && `${store.id} ${place.journey?.count}`
}

export function saysAbandoned(anchor: Row | undefined): boolean {
  return !!trashedAs(anchor, ABANDONED)
}

function trashedAs(anchor: Row | undefined, name: Name): Place | undefined {
  const places = anchor?.state.place?.heads.map(({ value }) => value)
  return places?.find((it) => isTrashed(it) && it.name === name)
}

/** A Team Server does not count as another member, because it drops the store when its user leaves. */
export function isOtherMember({ identity }: Uses<'identity'>, store: Store, { user }: Certificate): boolean {
  return user.id !== identity.user.id && !!userRole(store.access, store.id, user.id)
}

export function connectedMembers(replica: Uses<'identity'>, { peers }: Sync, store: Store): Peer[] {
  return peers
    .in(store)
    .filter(({ certificate }) => certificate && isOtherMember(replica, store, certificate))
}
