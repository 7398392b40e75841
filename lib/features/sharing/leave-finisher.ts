import type { Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { recordsIn, type Commit } from '../../log/commit.js'
import { keyOf, storeKey } from '../../log/keys.js'
import { hasLeft, type Store } from '../../log/stores.js'
import { membersOf } from '../../members/access.js'
import { winningPlace } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import type { Sync } from '../../sync/sync.js'
import { placeOf } from '../../tree/editor.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, lackingBranches, type Row } from '../../tree/rows.js'
import { findUnaccepted, isOwn, isPublished } from './acceptance.js'
import type { HasFetched, Members } from './members.js'
import { allOf, workIn, type Rescuer, type Work } from './rescue.js'
import { anchorOf, connectedMembers, copySeedOf, isOtherMember, saysAbandoned } from './share-leaver.js'

/** How far the copying of a store's objects has come. */
interface Walk {
  readonly after?: string
  /** For `Rescuer.keepPast`. Without it, all the current files are kept, and the store is then dropped. */
  readonly seed?: string
}

interface Findings {
  readonly isUnaccepted: (version: Version<unknown>) => boolean
  /** Whether this device has asked for a receipt for it, and marked it as owed if none came. */
  readonly wasAsked: (version: Version<unknown>) => boolean
}

const STEP = 256

/**
 * Does on each of a user's devices what remains once they have left a share. It copies out what no other member is known
 * to have. The store then stays, hidden, until another member has heard. Call the methods inside a transaction.
 */
export class LeaveFinisher {
  private readonly walks: Table<Walk>
  /** These come from reading commits, which is done once for a walk. */
  private readonly findings = new Map<number, Findings>()

  constructor(
    private readonly replica: Uses<
      'identity' | 'objects' | 'stores' | 'history' | 'localContent' | 'log' | 'outbox'
    >,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly members: Members,
    private readonly rescuer: Rescuer,
    private readonly hasFetched: HasFetched,
  ) {
    this.walks = replica.database.table('leaving')
  }

  /** Takes the next step for a store whose anchor is deleted. Returns whether it has begun a walk for `copySome`. */
  advance(store: Store): boolean {
    const { replica, sync, members } = this
    const { identity, stores } = replica
    if (!isPublished(replica, this.vfs, store)) return false
    const seed = copySeedOf(replica, store)
    const isAlone = membersOf(store.access).every(({ id }) => id === identity.user.id)
    if (!hasLeft(store)) {
      stores.leave(store)
      if (!seed) return this.walk(store, { seed: replica.env.random(16).toString('hex') })
      // The share became an ordinary folder, perhaps on a device that knew less of it than this one does.
      this.vfs.mover.copyShare(store.number, seed, { known: false })
    } else if (isAlone && !seed && stores.ownRole(store.number)) {
      // When the last members leave at the same moment, each counted on the other to keep the files.
      return this.walk(store, {})
    } else if (isAlone || store.dismissedBy || store.abandoned || saysAbandoned(anchorOf(replica, store)))
      stores.drop(store)
    else if (stores.roleOf(store, identity.certificate) && !(seed && this.isBeingFetched(store))) {
      // A later invitation is not undone by an earlier leaving.
      const { seen } = placeOf(anchorOf(replica, store))
      if (!members.admissions(store).every((dot) => seen?.includes(dot))) return false
      // Nobody fetches from a device that has left, so some member must have its last commits first.
      if (connectedMembers(replica, sync, store).some((peer) => sync.exchange.isLevelWith(peer, store)))
        members.resign(store)
    }
    return false
  }

  /** Returns false if the store is not being walked. */
  copySome(store: Store): boolean {
    const { objects, stores } = this.replica
    const prefix = storeKey(store.number)
    const walk = this.walks.get(prefix)
    if (!walk) return false
    const { after, seed } = walk
    const rows = objects.tables.rows.range({ prefix, after, limit: STEP }).map(([, row]) => row)
    const showing = rows.filter((row) => row.slot)
    const work = seed ? this.lastCopies(store, showing) : showing.filter((row) => !row.local).map(allOf)
    this.rescuer.keep(store, 'left', work)
    if (seed) this.rescuer.keepPast(store, seed, rows)
    const last = rows.at(-1)
    if (last) return this.walk(store, { after: keyOf(last), seed })
    this.walks.delete(prefix)
    this.findings.delete(store.number)
    if (!seed) stores.drop(store)
    return true
  }

  private walk(store: Store, walk: Walk): true {
    this.walks.put(storeKey(store.number), walk)
    return true
  }

  /** A current version lives on if it has been accepted, and another member is known to have its content. */
  private lastCopies(store: Store, rows: readonly Row[]): Work[] {
    const { replica } = this
    const { identity, localContent } = replica
    const { isUnaccepted, wasAsked } = this.findings.get(store.number) ?? this.find(store)
    const devices = identity.others().filter((certificate) => isOtherMember(replica, store, certificate))
    return rows.map((row) =>
      workIn(replica, row, (version) => {
        if (isFolder(row)) return !isUnaccepted(version)
        const head = row.state.body?.heads.find(({ dot }) => dot === version.dot)
        // Older versions are left to `keepPast`.
        if (!head) return true
        if (isUnaccepted(head) || localContent.kept.isOwed(row.store, head.value.content)) return false
        return wasAsked(head) || devices.some((certificate) => this.hasFetched(certificate, row))
      }),
    )
  }

  private find(store: Store): Findings {
    const { replica } = this
    const { identity, log } = replica
    const { commits, beyondLog } = findUnaccepted(replica, this.sync.reports, store)
    const unaccepted = dotsIn(commits)
    // Only the device on which the user left has asked. The others go by reports, as it does for what was written since.
    const hasAsked = winningPlace(anchorOf(replica, store).state)?.device === identity.device
    const late = dotsIn(hasAsked ? log.newestFirst(store, log.lengthAt(store, 'asked')) : [])
    const findings: Findings = {
      isUnaccepted: ({ dot, device }) => unaccepted.has(dot) || (beyondLog && isOwn(replica, device)),
      wasAsked: ({ dot }) => hasAsked && !late.has(dot),
    }
    this.findings.set(store.number, findings)
    return findings
  }

  /**
   * A device that took its user for the only member left without waiting for anyone to fetch the files. This says whether
   * the other members may still need one from here. With none of them connected, the answer is yes.
   */
  private isBeingFetched(store: Store): boolean {
    const { objects } = this.replica
    const others = connectedMembers(this.replica, this.sync, store).flatMap(
      ({ certificate }) => certificate ?? [],
    )
    if (others.length === 0) return true
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      if (row.local || isFolder(row) || lackingBranches(row).length > 0) continue
      const answers = others.map((certificate) => this.hasFetched(certificate, row))
      if (answers.includes(false) && !answers.includes(true)) return true
    }
    return false
  }
}

function dotsIn(commits: Iterable<Commit>): Set<Dot> {
  const dots = new Set<Dot>()
  for (const commit of commits)
    for (const record of recordsIn(commit)) if ('version' in record) dots.add(record.version.dot)
  return dots
}
