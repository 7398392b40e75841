import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import {
  recordsIn,
  sequencesOf,
  verifyCommit,
  type Commit,
  type KnowledgeVector,
  type Writer,
} from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import type { Replica } from '../../tree/replica.js'

export interface LogDamage {
  /** The commits that ought to be here and cannot be had whole, each writer's in order. */
  readonly lost: KnowledgeVector
  /** The positions at which something other than a whole commit of the store lies. */
  readonly unsound: readonly number[]
}

/** Throws unless the commit is whole, signed and the store's. */
export function checkCommit(store: Store, commit: Commit): void {
  verifyCommit(commit)
  recordsIn(commit)
  if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
}

/** Reads all of a store's commits. */
export async function checkLog(replica: Replica, store: Store, pace: Pace): Promise<LogDamage> {
  const { log, stores } = replica
  const [length, knowledge] = [log.length(store), log.knowledge(store)]
  const found = new Map<Writer, Set<number>>()
  const unsound: number[] = []
  for (let position = 1; position <= length; position++) {
    let bytes = 0
    try {
      const commit = log.at(store, position)
      if (commit) {
        const { writer, sequence, signed } = commit
        bytes = signed.body.length
        checkCommit(store, commit)
        if (log.positionOf(store, signed) === position)
          found.set(writer, (found.get(writer) ?? new Set<number>()).add(sequence))
      }
    } catch {
      unsound.push(position)
    }
    await pace(bytes)
  }
  if (!stores.isIntact(store)) return { lost: [], unsound: [] }
  // Commits may have been dropped on purpose meanwhile.
  const gone = sequencesOf(log.floor(store))
  const lost: KnowledgeVector[number][] = []
  for (const { writer, sequence: last } of knowledge) {
    for (let sequence = (gone.get(writer) ?? 0) + 1; sequence <= last; sequence++)
      if (!found.get(writer)?.has(sequence)) lost.push({ writer, sequence })
  }
  return { lost, unsound }
}
