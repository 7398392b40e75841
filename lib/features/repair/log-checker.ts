// Checks the commits and snapshots that a device keeps for its peers.
import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import {
  countMissing,
  readCommit,
  recordsIn,
  sequencesOf,
  verifyCommit,
  type Commit,
  type KnowledgeVector,
  type Writer,
} from '../../log/commit.js'
import { readSnapshot, verifySnapshot, type Snapshot } from '../../log/snapshot.js'
import type { Store } from '../../log/stores.js'
import { sha256, type Hash } from '../../model/ids.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Uses } from '../../tree/replica.js'

export interface DamagedSnapshot {
  readonly id: Hash
  /** Absent if its header is damaged. */
  readonly snapshot?: Snapshot
  /** The pages that are damaged or missing. Pages of history are optional, so their absence does not count. */
  readonly pages: readonly Hash[]
}

/** Reads the header and the pages of each of a store's snapshots. */
export async function checkSnapshots(
  snapshots: SnapshotStore,
  store: Store,
  pace: Pace,
): Promise<DamagedSnapshot[]> {
  const damaged: DamagedSnapshot[] = []
  for (const id of snapshots.idsOf(store)) {
    const snapshot = readIfSound(snapshots, store, id)
    const pages: Hash[] = []
    const optional = new Set(snapshot?.history.pages)
    for (const hash of [...(snapshot?.pages ?? []), ...optional]) {
      const page = snapshots.page(store, hash)
      if (page ? sha256(page) !== hash : !optional.has(hash)) pages.push(hash)
      await pace(page?.length)
    }
    if (!snapshot || pages.length > 0) damaged.push({ id, snapshot, pages })
  }
  // A snapshot that a newer one replaced during the check has lost its pages on purpose.
  return damaged.filter(({ id }) => snapshots.idsOf(store).includes(id))
}

/** Whether snapshots with sound headers stand in for these commits. */
export function isCovered(snapshots: SnapshotStore, store: Store, commits: KnowledgeVector): boolean {
  const vectors = snapshots.idsOf(store).map((id) => readIfSound(snapshots, store, id)?.writers ?? [])
  // `countMissing` uses the last entry for each writer, so that must be the highest.
  const reach = vectors.flat().sort((a, b) => a.sequence - b.sequence)
  return countMissing(commits, reach) === 0
}

function readIfSound(snapshots: SnapshotStore, store: Store, id: Hash): Snapshot | undefined {
  try {
    const signed = snapshots.header(store, id)
    const snapshot = signed && readSnapshot(signed)
    if (snapshot) verifySnapshot(snapshot)
    return snapshot
  } catch {
    return undefined
  }
}

export interface LogDamage {
  /** The commits that ought to be in the log and are missing or damaged. Each writer's are in order. */
  readonly lost: KnowledgeVector
  /** The positions in the log that hold something other than a sound commit of this store. */
  readonly unsound: readonly number[]
}

/** Throws unless the commit is whole, signed and the store's. */
export function checkCommit(store: Store, commit: Commit): void {
  verifyCommit(commit)
  recordsIn(commit)
  if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
}

/** Reads all of a store's commits. */
export async function checkLog(
  { log, stores }: Uses<'log' | 'stores'>,
  store: Store,
  pace: Pace,
): Promise<LogDamage> {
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
        if (log.positionOf(store, readCommit(signed)) === position)
          found.set(writer, (found.get(writer) ?? new Set<number>()).add(sequence))
      }
    } catch {
      unsound.push(position)
    }
    await pace(bytes)
  }
  if (!stores.isIntact(store)) return { lost: [], unsound: [] }
  // The commits up to the floor were dropped on purpose, perhaps during this check, because a snapshot covers them.
  const gone = sequencesOf(log.floor(store))
  const lost: KnowledgeVector[number][] = []
  for (const { writer, sequence: last } of knowledge) {
    for (let sequence = (gone.get(writer) ?? 0) + 1; sequence <= last; sequence++)
      if (!found.get(writer)?.has(sequence)) lost.push({ writer, sequence })
  }
  return { lost, unsound }
}
