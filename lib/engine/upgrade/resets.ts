/** Format 1 erased a store that held refused commits, and fetched it anew. A home may have stopped in the middle. */
import type { PresenceChoice } from '../../log/report.js'
import type { Store } from '../../log/stores.js'
import type { Replica } from '../../tree/replica.js'

/** A store keeps the stored fields that the present format does not know. */
interface OldStore extends Store {
  /** It was being erased, or had been and had not caught up since. */
  readonly refetching?: true
  /** Present while it is being erased: what the user had pinned, evicted or expelled. */
  readonly marks?: readonly PresenceChoice[]
}

const STEP = 256

/** Finishes erasing. The user's work had been copied out before, and the store is now fetched like a new one. */
export function finishResets(replica: Replica): void {
  const { database, rows, log, outbox, objects, localContent, stores, counters } = replica
  for (const { refetching, marks, ...store } of stores.all() as readonly OldStore[]) {
    if (!refetching || (store.state.type === 'dropping' && !marks)) continue
    const erase = (): boolean => rows.clearSome(store.number, STEP) || log.discardSome(store.log, STEP)
    while (marks && database.transact(erase));
    database.transact(() => {
      for (const { id, presence } of marks ?? []) {
        const ref = { store: store.number, id }
        localContent.choose(objects.get(ref) ?? objects.blank(ref), presence)
      }
      const joining = { type: 'joining' } as const
      const state = store.state.type === 'left' ? ({ type: 'left', from: joining } as const) : joining
      if (marks) outbox.discard(store)
      stores.save({ ...store, state, ...(marks && { log: counters.next('log') }) })
    })
  }
}
