import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import { readCommit, type KnowledgeVector, type Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { sha256, type Hash } from '../../model/ids.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { PeerUnavailable, type Peer } from '../../sync/peer.js'
import type { Uses } from '../../tree/replica.js'
import { checkCommit, checkLog, checkSnapshots, isCovered } from './log-checker.js'

/** Where sound commits and snapshots come from. Without a daemon there are none. */
export interface LogSources {
  peersIn(store: Store): Peer[]
  /** Makes a snapshot of the store or, if this device may not, fetches one. */
  renewSnapshot(store: Store): Promise<void>
}

/**
 * One repair of a store's commits and snapshots. This device applied them when they arrived, and keeps them only to
 * serve its peers. Those that a peer has are fetched again, and a new snapshot stands in for the rest.
 */
export class LogRepairer {
  constructor(
    private readonly replica: Uses<'log' | 'stores'>,
    private readonly snapshots: SnapshotStore,
    private readonly sources: LogSources,
    private readonly store: Store,
    private readonly pace: Pace,
  ) {}

  /** `mayRenew` must be false while records are damaged, because a new snapshot would sign and spread them. */
  async run(mayRenew: boolean): Promise<void> {
    const { replica, snapshots, store } = this
    const { database, log } = replica
    await this.repairSnapshots()
    const damage = await checkLog(replica, store, this.pace)
    let { lost } = damage
    for (const peer of this.sources.peersIn(store)) lost = await this.fetchCommits(peer, lost, damage.unsound)
    const covered = (commits: KnowledgeVector): boolean => isCovered(snapshots, store, commits)
    if (mayRenew && !(covered(lost) && covered(log.floor(store)))) await this.sources.renewSnapshot(store)
    if (!covered(lost)) return
    const { unsound } = await checkLog(replica, store, this.pace)
    database.transact(() => log.giveUp(store, lost, unsound))
  }

  private async repairSnapshots(): Promise<void> {
    const { replica, snapshots, store } = this
    for (const { id, snapshot, pages } of await checkSnapshots(snapshots, store, this.pace)) {
      const lost: Hash[] = []
      for (const hash of pages) if (!(await this.fetchPage(hash))) lost.push(hash)
      replica.database.transact(() => {
        for (const hash of lost) snapshots.dropPage(store, hash)
        if (!snapshot || lost.some((hash) => snapshot.pages.includes(hash))) snapshots.drop(store, id)
      })
    }
  }

  private async fetchPage(hash: Hash): Promise<boolean> {
    const { replica, snapshots, store } = this
    for (const peer of this.sources.peersIn(store)) {
      const { page } = (await peer.request('page', { store: store.id, hash }).catch(ignorePeerFailure)) ?? {}
      if (!page || sha256(page) !== hash) continue
      replica.database.transact(() => snapshots.putPage(store, hash, page))
      return true
    }
    return false
  }

  /** Asks for each commit by pulling as if this device had only the earlier ones. Returns those still missing. */
  private async fetchCommits(
    peer: Peer,
    wanted: KnowledgeVector,
    unsound: readonly number[],
  ): Promise<KnowledgeVector> {
    const { replica, store } = this
    const { database, log } = replica
    const keyOf = (writer: Writer, sequence: number): string => `${writer} ${sequence}`
    const left = new Map(wanted.map((origin) => [keyOf(origin.writer, origin.sequence), origin]))
    for (const { writer, sequence } of left.values()) {
      const knowledge = log
        .knowledge(store)
        .map((known) => (known.writer === writer ? { writer, sequence: sequence - 1 } : known))
      try {
        const { commits } = await peer.request('pull', { store: store.id, knowledge, declined: true })
        for (const commit of commits.map(readCommit)) {
          const key = keyOf(commit.writer, commit.sequence)
          if (!left.has(key)) continue
          checkCommit(store, commit)
          if (database.transact(() => log.putBack(store, commit, unsound))) left.delete(key)
        }
      } catch (error) {
        ignorePeerFailure(error)
      }
      await this.pace()
    }
    return [...left.values()]
  }
}

/** The peer may have gone, or its copy may be damaged too. Any other error is this device's own. */
function ignorePeerFailure(error: unknown): undefined {
  if (!(error instanceof PeerUnavailable || error instanceof ProtocolError)) throw error
}
