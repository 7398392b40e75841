import { Expiry } from '../../features/history/expiry.js'
import { ROOT } from '../../model/ids.js'
import type { Replica } from '../../tree/replica.js'
import { Settings } from '../../tree/settings.js'

/**
 * Starts the device's own count of time. Format 1 stamped history and trash with the wall clock. Those stamps lie far
 * ahead of the count, so the pruner restarts them, and nothing expires early whatever the clock says.
 *
 * Format 1 did not note what the snapshots that it took had left out. It refused any time older than `history-days`,
 * and that bound is kept here, counted from the last change to a store's top folder.
 */
export function startOwnTime(replica: Replica): void {
  const { database, objects, stores, ownTime } = replica
  if (ownTime.isSaved) return
  const expiry = new Expiry(replica, new Settings(database))
  database.transact(() => {
    const now = ownTime.stamp()
    for (const { number } of stores.all()) {
      const top = objects.get({ store: number, id: ROOT })
      if (top && objects.hasChildren(top)) expiry.cutAt(top.ctime - expiry.keepMs, now - expiry.keepMs)
    }
  })
}
