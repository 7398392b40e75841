import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import { readCommit, type KnowledgeVector, type Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { sha256, type Hash } from '../../model/ids.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { PeerUnavailable, type Peer } from '../../sync/peer.js'
import type { Replica } from '../../tree/replica.js'
import { checkCommit, checkLog } from './log-checker.js'
import { checkSnapshots, isCovered } from './snapshot-checker.js'

/** What a running daemon adds to a repair. */
export interface LogSources {
  peersIn(store: Store): Peer[]
  /** Makes a snapshot of the store or, if this device may not, fetches one. */
  renewSnapshot(store: Store): Promise<void>
}

/**
 * One repair of a store's commits and snapshots. They were applied when they came, so only other devices need
 * them. What a peer has is fetched again, and a snapshot stands in for the rest.
 */
export class LogRepairer {
  constructor(
    private readonly replica: Replica,
    private readonly snapshotStore: SnapshotStore,
    private readonly sources: LogSources,
    private readonly store: Store,
    private readonly pace: Pace,
  ) {}

  /** Without `mayRenew`, no snapshot is made: it would sign and spread whatever else is damaged. */
  async run(mayRenew: boolean): Promise<void> {
    const { replica, snapshotStore, store } = this
    const { database, log } = replica
    await this.mendSnapshots()
    const damage = await checkLog(replica, store, this.pace)
    let { lost } = damage
    for (const peer of this.sources.peersIn(store)) lost = await this.fetchCommits(peer, lost, damage.unsound)
    if (
      mayRenew &&
      !(isCovered(snapshotStore, store, lost) && isCovered(snapshotStore, store, log.floor(store)))
    )
      await this.sources.renewSnapshot(store)
    if (!isCovered(snapshotStore, store, lost)) return
    const { unsound } = await checkLog(replica, store, this.pace)
    database.transact(() => log.giveUp(store, lost, unsound))
  }

  private async mendSnapshots(): Promise<void> {
    const { replica, snapshotStore, store } = this
    for (const { id, snapshot, pages } of await checkSnapshots(snapshotStore, store, this.pace)) {
      const lost: Hash[] = []
      for (const hash of pages) if (!(await this.fetchPage(hash))) lost.push(hash)
      replica.database.transact(() => {
        for (const hash of lost) snapshotStore.dropPage(store, hash)
        if (!snapshot || lost.some((hash) => snapshot.pages.includes(hash))) snapshotStore.drop(store, id)
      })
    }
  }

  private async fetchPage(hash: Hash): Promise<boolean> {
    const { replica, snapshotStore, store } = this
    for (const peer of this.sources.peersIn(store)) {
      const { page } = (await peer.request('page', { store: store.id, hash }).catch(unlessOwn)) ?? {}
      if (!page || sha256(page) !== hash) continue
      replica.database.transact(() => snapshotStore.putPage(store, hash, page))
      return true
    }
    return false
  }

  /** Pulls as a device that had only what comes before each. Returns those that the peer could not give. */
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
        unlessOwn(error)
      }
      await this.pace()
    }
    return [...left.values()]
  }
}

/** A peer's copy may be damaged too. */
function unlessOwn(error: unknown): undefined {
  if (!(error instanceof PeerUnavailable || error instanceof ProtocolError)) throw error
}
