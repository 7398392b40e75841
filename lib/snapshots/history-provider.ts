import { Signal } from '../base/signal.js'
import type { Snapshot } from '../log/snapshot.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import type { Store } from '../log/stores.js'
import type { Peers } from '../sync/peers.js'
import type { Uses } from '../tree/replica.js'
import type { SnapshotStore } from './snapshot-store.js'

/**
 * Answers a peer that has a gap in its history, by naming a snapshot whose history pages are here. If there is none,
 * this device fetches the history or makes a snapshot, so that it can answer when the peer asks again.
 */
export class HistoryProvider {
  readonly askedInVain = new Signal<[Store]>()
  /** By log: the commits whose whole history a peer has last asked for in vain. */
  private readonly owed = new Map<number, KnowledgeVector>()

  constructor(
    private readonly replica: Uses<'gaps' | 'log'>,
    private readonly snapshotStore: SnapshotStore,
    peers: Peers,
  ) {
    peers.onQuery('history', (peer, { store: id, knowledge }) => {
      const store = peers.requireStore(peer, id)
      const best = this.covering(store, knowledge)
      if (!isWhole(best) && countMissing(knowledge, replica.log.knowledge(store)) === 0) {
        this.owed.set(store.log, knowledge)
        replica.gaps.want(store.number)
        this.askedInVain.emit(store)
      }
      return { snapshot: best?.signed }
    })
  }

  /** Whether a peer waits for history that is listed here, and that only a newer snapshot can hand on. */
  needsSnapshot(store: Store): boolean {
    const knowledge = this.owed.get(store.log)
    if (!knowledge || this.replica.gaps.in(store.number).length > 0) return false
    if (isWhole(this.covering(store, knowledge))) this.owed.delete(store.log)
    return this.owed.has(store.log)
  }

  /** Of the snapshots that cover `knowledge` and whose history pages are here, the one with the fullest history. */
  private covering(store: Store, knowledge: KnowledgeVector): Snapshot | undefined {
    return this.snapshotStore
      .of(store)
      .filter(({ writers }) => countMissing(knowledge, writers) === 0)
      .sort((a, b) => (a.history.lacksBefore ?? 0) - (b.history.lacksBefore ?? 0))
      .find(({ history }) => history.pages.every((hash) => this.snapshotStore.page(store, hash)))
  }
}

function isWhole(snapshot: Snapshot | undefined): boolean {
  return !!snapshot && snapshot.history.lacksBefore === undefined
}
