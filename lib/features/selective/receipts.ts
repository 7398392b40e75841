/** The last-copy rule: this device drops content only after a peer has given a receipt, a promise to keep it. */
import { recordsIn } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { membersOf, writes } from '../../members/access.js'
import { branchesOf } from '../../model/branches.js'
import type { Hash, StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { dotsOf, type Version } from '../../model/register.js'
import { MAX_ASKED, type FileContent } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Sync } from '../../sync/sync.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import type { LocalContent } from '../../tree/local-content.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { findUnaccepted, isContribution } from '../sharing/acceptance.js'

type Parts = Uses<'copies' | 'history' | 'localContent'>

/** One content of one file, as a peer is asked about it. */
export interface RowContent extends FileContent {
  readonly row: Row
}

/** The content of each of a file's branches, here or not. */
export function currentContentOf(row: Row): RowContent[] {
  return (row.slot ? branchesOf(row.state) : [])
    .map(({ version }) => ({ row, object: row.id, content: version.value.content }))
    .filter(({ content }) => content.size > 0)
}

/** The content of those branches that this device has, and so may have the only copy of. */
export function heldContentOf(localContent: LocalContent, row: Row): RowContent[] {
  return currentContentOf(row).filter(({ content }) => localContent.isCopy(row, { content, mtime: 0n }))
}

/** The replaced and deleted versions of a file that this device must keep. Each content is listed once. */
export function keptOldVersionsOf(replica: Parts, row: Row): RowContent[] {
  const contents = oldVersionsOf(replica, row).map(({ value }) => value.content)
  return [...new Map(contents.map((content) => [content.hash, content])).values()]
    .filter((content) => replica.localContent.kept.has(row.store, content))
    .map((content) => ({ row, object: row.id, content, past: true }))
}

/** Call before dropping a file. Its old versions that are here whole then stay until a peer gives a receipt. */
export async function keepOldVersions(replica: Parts, row: Row): Promise<void> {
  const { contents, database, localContent } = replica
  const isHere = (hash: Hash): boolean => contents.chunks.isIn(hash, row.store)
  const moved = replica.copies.hasEmigrated(row) ? dotsOf(row.state.body?.heads) : []
  for (const version of oldVersionsOf(replica, row)) {
    const { content } = version.value
    if (moved.includes(version.dot) || localContent.kept.has(row.store, content)) continue
    if (!(await firstAbsent(replica, content, isHere)))
      database.transact(() => localContent.kept.add(row, version))
  }
}

function oldVersionsOf({ history }: Parts, row: Row): Version<Body>[] {
  if (row.slot && !history.hasPast(row)) return []
  const current = currentContentOf(row).map(({ content }) => content.hash)
  return history
    .bodies(row)
    .filter(({ value: { content } }) => content.size > 0 && !current.includes(content.hash))
}

interface Terms {
  /** Whether a peer's receipt would count. If not, the peer is not asked. */
  readonly counts?: (copy: RowContent, peer: Peer, store: Store) => boolean
  /** Whether the peers that have given a receipt so far are enough. By default one will do. */
  readonly enough?: (copy: RowContent, keepers: Peer[]) => boolean
}

/** Asks the connected peers, and returns the contents that got enough receipts. */
export async function askForReceipts(
  { stores }: Uses<'stores'>,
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

/** The user's work in a store that no other writer is known to have accepted. */
interface UnacceptedWork {
  readonly contents: ReadonlySet<Hash>
  /** Whether some of it is older than the log, so that `contents` cannot list it. */
  readonly beyondLog: boolean
}

/**
 * Decides whose receipt counts. If the user is demoted before another writer has accepted their work, that work is
 * refused, and viewers and servers then drop it. So for such work, only a device that may write can be relied on.
 */
export class Receipts {
  /** Working this out reads the log, so it is remembered until commits, reports or members change. */
  private readonly unaccepted = new Map<StoreNumber, UnacceptedWork>()

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log' | 'outbox'>,
    private readonly sync: Pick<Sync, 'exchange' | 'reports' | 'peers'>,
  ) {
    const { outbox, stores } = replica
    for (const signal of [sync.exchange.advanced, sync.reports.arrived, outbox.committed, stores.changed])
      signal.on(() => this.unaccepted.clear())
  }

  /** Returns those of the contents for which a connected device gives a receipt that counts. */
  confirm(copies: readonly RowContent[]): Promise<Set<RowContent>> {
    const { replica } = this
    const counts = (copy: RowContent, { certificate }: Peer, store: Store): boolean =>
      (!!certificate && writes(replica.stores.roleOf(store, certificate))) || !this.mayBeRefused(copy)
    return askForReceipts(replica, this.sync.peers, copies, { counts })
  }

  mayBeRefused({ row, content }: RowContent): boolean {
    const store = this.replica.stores.get(row.store)
    if (!store) return false
    const { contents, beyondLog } = this.unaccepted.get(row.store) ?? this.findUnacceptedIn(store)
    const heads = beyondLog ? (row.state.body?.heads ?? []) : []
    return contents.has(content.hash) || heads.some((head) => isContribution(this.replica, row, head))
  }

  /** If the user is the only owner, nobody can demote them, so none of their work is at risk. */
  private findUnacceptedIn(store: Store): UnacceptedWork {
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
    const work = { contents, beyondLog }
    this.unaccepted.set(store.number, work)
    return work
  }
}
