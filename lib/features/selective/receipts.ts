/** The last-copy rule: content leaves this device only on a peer's fresh word, its receipt, that it keeps it. */
import { recordsIn } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { membersOf, writes } from '../../members/access.js'
import { branchesOf } from '../../model/branches.js'
import type { Hash, StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { destinationOf, winningPlace } from '../../model/places.js'
import { dotsOf, type Version } from '../../model/register.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { MAX_ASKED, type FileContent } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Sync } from '../../sync/sync.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { findUnaccepted } from '../sharing/acceptance.js'
import { isContribution } from '../sharing/rescue.js'

export interface RowContent extends FileContent {
  readonly row: Row
}

/** The content of each of a file's branches, here or not. */
export function currentContentOf(row: Row): RowContent[] {
  return (row.slot ? branchesOf(row.state) : [])
    .map(({ version }) => ({ row, object: row.id, content: version.value.content }))
    .filter(({ content }) => content.size > 0)
}

/** Those of which this device may have the only copy. */
export function heldContentOf({ localContent }: Replica, row: Row): RowContent[] {
  return currentContentOf(row).filter(({ content }) => localContent.isCopy(row, { content, mtime: 0n }))
}

/** The replaced and deleted versions of a file that this device must keep. Each content is listed once. */
export function keptOldVersionsOf(replica: Replica, row: Row): RowContent[] {
  const contents = oldVersionsOf(replica, row).map(({ value }) => value.content)
  return [...new Map(contents.map((content) => [content.hash, content])).values()]
    .filter((content) => replica.localContent.kept.has(row.store, content))
    .map((content) => ({ row, object: row.id, content, past: true }))
}

/** Call before dropping a file. Its old versions that are here whole then stay until a peer gives a receipt. */
export async function keepOldVersions(replica: Replica, row: Row): Promise<void> {
  const { contents, database, localContent } = replica
  const isHere = (hash: Hash): boolean => contents.chunks.isIn(hash, row.store)
  const moved = hasEmigrated(replica, row) ? dotsOf(row.state.body?.heads) : []
  for (const version of oldVersionsOf(replica, row)) {
    const { content } = version.value
    if (moved.includes(version.dot) || localContent.kept.has(row.store, content)) continue
    if (!(await firstAbsent(replica, content, isHere)))
      database.transact(() => localContent.kept.add(row, version))
  }
}

/** A file that moved to another store leaves a row in this store's trash, though nobody deleted it. */
export function hasEmigrated({ stores }: Replica, row: Row): boolean {
  const [place, store] = [winningPlace(row.state), stores.get(row.store)]
  return !row.slot && !!place && !!store && !!destinationOf(place.value, store.id)
}

function oldVersionsOf({ history }: Replica, row: Row): Version<Body>[] {
  if (row.slot && !history.hasPast(row)) return []
  const current = currentContentOf(row).map(({ content }) => content.hash)
  return history
    .bodies(row)
    .filter(({ value: { content } }) => content.size > 0 && !current.includes(content.hash))
}

interface Terms {
  /** Whether a peer's word would count. If not, it is not asked. */
  readonly counts?: (copy: RowContent, peer: Peer, store: Store) => boolean
  /** Given the peers that have said yes so far. By default one will do. */
  readonly enough?: (copy: RowContent, keepers: Peer[]) => boolean
}

/** Asks connected peers. */
export async function askForReceipts(
  { stores }: Replica,
  peers: Peers,
  copies: readonly RowContent[],
  { counts = () => true, enough = (_, keepers) => keepers.length > 0 }: Terms,
): Promise<Set<RowContent>> {
  const keepers = new Map(copies.map((copy): [RowContent, Peer[]] => [copy, []]))
  const isKept = (copy: RowContent): boolean => enough(copy, keepers.get(copy) ?? [])
  for (const store of stores.all()) {
    for (const peer of peers.in(store)) {
      const open = copies.filter(
        (copy) =>
          copy.row.store === store.number && !copy.row.local && !isKept(copy) && counts(copy, peer, store),
      )
      while (open.length > 0) {
        const files = open.splice(0, MAX_ASKED)
        const reply = await peer.request('keeps', { store: store.id, files }).catch(() => undefined)
        for (const [index, copy] of files.entries()) if (reply?.answers[index]) keepers.get(copy)?.push(peer)
      }
    }
  }
  return new Set(copies.filter(isKept))
}

interface Doubts {
  readonly contents: ReadonlySet<Hash>
  readonly beyondLog: boolean
}

/**
 * Decides whose word counts before content is dropped. Viewers and servers let go of work that is refused, so
 * until the user's work has been accepted, only a device that may write can be relied on to keep it.
 */
export class Receipts {
  /** By store. Working them out reads the log, so they are kept until something that they rest on changes. */
  private readonly doubts = new Map<StoreNumber, Doubts>()

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
  ) {
    for (const signal of [
      sync.exchange.advanced,
      sync.reports.arrived,
      replica.outbox.committed,
      replica.stores.changed,
    ]) {
      signal.on(() => this.doubts.clear())
    }
  }

  /** Those that a connected device keeps. */
  confirm(copies: readonly RowContent[]): Promise<Set<RowContent>> {
    const { replica } = this
    const counts = (copy: RowContent, { certificate }: Peer, store: Store): boolean =>
      (!!certificate && writes(replica.stores.roleOf(store, certificate))) || !this.mayBeRefused(copy)
    return askForReceipts(replica, this.sync.peers, copies, { counts })
  }

  mayBeRefused({ row, content }: RowContent): boolean {
    const store = this.replica.stores.get(row.store)
    if (!store) return false
    const { contents, beyondLog } = this.doubts.get(row.store) ?? this.doubtsIn(store)
    const heads = beyondLog ? (row.state.body?.heads ?? []) : []
    return contents.has(content.hash) || heads.some((head) => isContribution(this.replica, row, head))
  }

  /** A sole owner has nobody to take the right to write away. */
  private doubtsIn(store: Store): Doubts {
    const { user } = this.replica.identity
    const hasOtherOwner = membersOf(store.access).some(({ id, role }) => role === 'owner' && id !== user.id)
    const { commits = [], beyondLog = false } = hasOtherOwner
      ? findUnaccepted(this.replica, this.sync.reports, store)
      : {}
    const contents = new Set<Hash>()
    for (const commit of commits) {
      for (const record of recordsIn(commit))
        if (record.type === 'body') contents.add(record.version.value.content.hash)
    }
    const doubts = { contents, beyondLog }
    this.doubts.set(store.number, doubts)
    return doubts
  }
}
