/**
 * The snapshots of release 0.1.0, and its record of the history that it had not fetched. A snapshot cannot be converted,
 * since only an owner could sign it again. A Team Server may hold the only one from which its user can recover, so old
 * snapshots are read and passed on as they are, until a newer one replaces them.
 */
import { checked, decode, list, optional, struct, uint } from '../../base/codec.js'
import { scan } from '../../db/database.js'
import { storeKey } from '../../log/keys.js'
import {
  isConsistent,
  readSnapshot,
  stateFields,
  type Header,
  type SignedSnapshot,
  type Snapshot,
} from '../../log/snapshot.js'
import { sha256, type Hash } from '../../model/ids.js'
import { hashCodec, timeCodec } from '../../model/records.js'
import type { Uses } from '../../tree/replica.js'
import { oldTable } from './old-table.js'

type State = Omit<Header, 'history' | 'lastCommits'> & { readonly format: number }

interface HistoryPages {
  readonly pages: readonly Hash[]
  readonly records: number
  readonly latest: number
  readonly lacksBefore?: number
}

interface Gap {
  readonly since: number
  readonly latest: number
  readonly wanted: boolean
}

const MAX_PAGES = 200_000

/** Format 1 has the history among the pages of its state. */
const firstCodec = checked(struct<State>({ format: uint(), ...stateFields }), 'snapshot', isConsistent)
/** Format 2 names pages of history too. They are not used any more: each device lists what its own pages held. */
const secondCodec = checked(
  struct<State & { history: HistoryPages }>({
    format: uint(),
    ...stateFields,
    history: struct<HistoryPages>({
      pages: list(hashCodec, MAX_PAGES),
      records: uint(),
      latest: timeCodec,
      lacksBefore: optional(timeCodec),
    }),
  }),
  'snapshot',
  isConsistent,
)

/** Like `readSnapshot`, for a header of any format. */
export function readAnySnapshot(signed: SignedSnapshot): Snapshot {
  const { header } = signed
  if (header[0] !== 1 && header[0] !== 2) return readSnapshot(signed)
  const { history, ...state } =
    header[0] === 1
      ? { ...decode(firstCodec, header), history: { records: 0, latest: 0 } }
      : decode(secondCodec, header)
  return {
    ...state,
    history: { records: history.records, latest: history.latest },
    id: sha256(header),
    signed,
  }
}

/** There was a "gap" for each snapshot whose history pages had not been fetched. The log has all their commits. */
export function upgradeGaps(replica: Uses<'stores' | 'log' | 'unlisted'>): void {
  const { database, stores, log, unlisted, ownTime } = replica
  const gaps = oldTable<Gap>(database, 'history gaps')
  for (const [key, { since, latest, wanted }] of [...scan(gaps)]) {
    const store = stores.all().find((it) => key.startsWith(storeKey(it.log)))
    database.transact(() => {
      gaps.delete(key)
      if (!store) return
      // A stamp of the wall clock lies ahead of the device's own count of time, and starts again.
      const restarted = Math.min(since, ownTime.stamp())
      unlisted.add(store, {
        heads: log.heads(store),
        since: restarted,
        latest,
        state: wanted ? 'wanted' : 'lazy',
      })
    })
  }
}
