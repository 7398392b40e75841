/**
 * A device may hold a snapshot that its author's removal had not seen. No peer that has heard will take it, so the device
 * drops it and asks an owner for another.
 *
 * That snapshot may have been all that was left of valid commits which no owner has. An editor then forgets those commits
 * too, and so signs their records again as it would for invalid ones. A viewer cannot sign, and may have the last copy.
 * It therefore forgets such commits only once the device that wrote them has.
 */
import { sequencesOf, type Writer } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { writes } from '../../members/access.js'
import { deviceOf } from '../../members/certificates.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Exchange } from '../../sync/exchange.js'
import type { Uses } from '../../tree/replica.js'
import type { Reverter } from './reverter.js'

export class UnseenSnapshots {
  constructor(
    private readonly replica: Uses<'stores' | 'log' | 'memberLog'>,
    private readonly snapshotStore: SnapshotStore,
    exchange: Exchange,
    reverter: Reverter,
  ) {
    const { stores, log, database } = replica
    exchange.cannotServe.on((store, { certificate, device }, theirs) => {
      const [own, other] = [stores.ownRole(store.number), certificate && stores.roleOf(store, certificate)]
      const follows = own === 'editor' ? other === 'owner' : own === 'viewer' && writes(other)
      if (!follows || snapshotStore.isBusy(store)) return
      const isTheirs = (writer: Writer): boolean => {
        const author = log.certificateOf(store, writer)
        return !!author && deviceOf(author) === device
      }
      database.transact(() => {
        this.drop(store)
        const [have, covered] = [sequencesOf(theirs), sequencesOf(snapshotStore.reach(store))]
        const stranded = log.floor(store).flatMap(({ writer, sequence }) => {
          const safe = Math.max(have.get(writer) ?? 0, covered.get(writer) ?? 0)
          return safe < sequence && (own === 'editor' || isTheirs(writer)) ? { writer, sequence: safe } : []
        })
        if (stranded.length > 0) reverter.begin(store, stranded)
      })
    })
  }

  /** Call it inside a transaction. */
  drop(store: Store): void {
    const { snapshotStore } = this
    const graph = this.replica.memberLog.of(store)
    const unseen = snapshotStore
      .of(store)
      .flatMap(({ id, author }) => (graph.acceptsSnapshot(id, author) ? [] : id))
    if (unseen.length > 0 && !snapshotStore.isBusy(store))
      snapshotStore.retract(store, ({ id }) => unseen.includes(id))
  }
}
