import type { Replica } from '../replica/replica.js'
import { upgradeKeptContent } from './kept-content.js'
import { upgradeDrafts } from './drafts.js'
import { startOwnTime } from './own-time.js'

/** Brings the tables of an older home to the present format. It runs at every start, so each step is idempotent. */
export function upgradeReplica(replica: Replica): void {
  startOwnTime(replica)
  upgradeKeptContent(replica)
  upgradeDrafts(replica)
}
