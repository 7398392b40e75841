import type { Replica } from '../../tree/replica.js'
import { upgradeDrafts } from './drafts.js'
import { upgradeKeptContent } from './kept-content.js'
import { startOwnTime } from './own-time.js'

/**
 * Brings the tables of an older home to the present format. It runs at every start, so each step is idempotent.
 *
 * On a full disk the home opens for reading. Nothing changes until the upgrade has succeeded, since garbage
 * collection would take content that has yet to be listed as kept.
 */
export function upgradeReplica(replica: Replica): void {
  const upgrade = (): void => {
    startOwnTime(replica)
    upgradeKeptContent(replica)
    upgradeDrafts(replica)
  }
  try {
    upgrade()
  } catch (error) {
    replica.env.log.warn('The home cannot be upgraded yet. Reading works; each write will try again', error)
    replica.database.beforeNextTransaction(upgrade)
  }
}
