/**
 * The snapshots of release 0.1.0, and its record of the history that it had not fetched. A snapshot cannot be converted,
 * since only an owner could sign it again. A Team Server may hold the only one from which its user can recover, so old
 * snapshots are read and passed on as they are, until a newer one replaces them.
 */
import {
  bool,
  checked,
  decode,
  hex,
  list,
  optional,
  pair,
  struct,
  uint,
  type Codec,
} from '../../base/codec.js'
import { scan } from '../../db/database.js'
import { membershipCodec } from '../../log/commit-body.js'
import { MAX_PARENTS, MAX_WRITERS, signedCommitCodec, writerCodec } from '../../log/commit.js'
import { storeKey } from '../../log/keys.js'
import { isConsistent, readSnapshot, type SignedSnapshot, type Snapshot } from '../../log/snapshot.js'
import { certificateCodec } from '../../members/certificates.js'
import { foundingCodec, revocationCodec } from '../../members/entries.js'
import type { Introduction } from '../../members/rights.js'
import { sha256, type Hash } from '../../model/ids.js'
import { dotsCodec, hashCodec, storeIdCodec, timeCodec, versionCodec } from '../../model/records.js'
import type { Uses } from '../../tree/replica.js'
import { oldTable } from './old-table.js'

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

const MAX_REGISTERS = 65_536

function registers<Value>(keyBytes: number, value: Codec<Value>): Codec<unknown> {
  const register = struct({ heads: list(versionCodec(value), MAX_REGISTERS), replaced: dotsCodec })
  return list(pair(hex(keyBytes), register), MAX_REGISTERS)
}

const memberList = struct({
  founding: optional(foundingCodec),
  members: registers(32, membershipCodec),
  enrolments: registers(64, bool),
  revocations: list(revocationCodec, MAX_REGISTERS),
})
const steps = list(struct({ from: uint(), state: uint() }), MAX_WRITERS)

/** `steps`, `states` and `appointments` told of the members. They are read past, since the member log does that now. */
const stateFields = {
  store: storeIdCodec,
  author: certificateCodec,
  heads: list(hashCodec, MAX_PARENTS),
  writers: list(
    struct({ writer: writerCodec, sequence: uint(2 ** 47), certificate: uint(), steps }),
    MAX_WRITERS,
  ),
  certificates: list(certificateCodec, MAX_WRITERS),
  states: list(memberList, MAX_WRITERS),
  introductions: list(
    struct<Introduction>({ certificate: certificateCodec, store: optional(storeIdCodec) }),
    MAX_WRITERS,
  ),
  appointments: list(signedCommitCodec, MAX_REGISTERS),
  pages: list(hashCodec, MAX_PAGES),
  records: uint(),
}

/** Format 1 has the history among the pages of its state. */
const firstCodec = checked(struct({ format: uint(), ...stateFields }), 'snapshot', isConsistent)
/** Format 2 names pages of history too. They are not used any more: each device lists what its own pages held. */
const secondCodec = checked(
  struct({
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
