import { countMissing, recordsIn, verifyCommit } from '../model/commit.js'
import { count } from '../model/count.js'
import type { Replica } from '../replica/replica.js'
import type { Store } from '../replica/stores.js'
import type { Breathe } from './breather.js'

const REMEDY = 'Devices that lack them cannot sync with this one. Export the files, and link a new home.'

/** Reads a store's commits, and says what is wrong unless each is whole and signed and none is missing. */
export async function checkLog(
  replica: Replica,
  store: Store,
  breathe: Breathe,
): Promise<string | undefined> {
  const { log, stores } = replica
  const [length, knowledge, floor] = [log.length(store), log.knowledge(store), log.floor(store)]
  const gone = new Map(floor.map(({ writer, sequence }) => [writer, sequence]))
  let [damaged, lacking] = [0, countMissing(knowledge, floor)]
  for (let position = 1; position <= length; position++) {
    let bytes = 0
    try {
      const commit = log.at(store, position)
      if (commit) {
        bytes = commit.signed.body.length
        verifyCommit(commit)
        recordsIn(commit)
        const listed = log.positionOf(store, commit.signed) === position
        if (listed && commit.sequence > (gone.get(commit.writer) ?? 0)) lacking--
      }
    } catch {
      damaged++
    }
    await breathe(bytes)
  }
  const now = stores.get(store.number)
  // Commits may have been dropped on purpose meanwhile.
  const still = now?.log === store.log && !now.clearing && countMissing(log.floor(store), floor) === 0
  const total = Math.max(damaged, still ? lacking : 0)
  return total > 0 ? `its log has ${count(total, 'damaged or missing commit')}. ${REMEDY}` : undefined
}
