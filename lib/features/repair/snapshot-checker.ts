import type { Pace } from '../../base/pace.js'
import { countMissing, type KnowledgeVector } from '../../log/commit.js'
import { readSnapshot, verifySnapshot, type Snapshot } from '../../log/snapshot.js'
import type { Store } from '../../log/stores.js'
import { sha256, type Hash } from '../../model/ids.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'

export interface DamagedSnapshot {
  readonly id: Hash
  /** Absent if its header is damaged. */
  readonly snapshot?: Snapshot
  /** Those that are damaged, and those of its state that are missing. */
  readonly pages: readonly Hash[]
}

/** Reads the header and the pages of each of a store's snapshots. */
export async function checkSnapshots(
  snapshotStore: SnapshotStore,
  store: Store,
  pace: Pace,
): Promise<DamagedSnapshot[]> {
  const damaged: DamagedSnapshot[] = []
  for (const id of snapshotStore.idsOf(store)) {
    const snapshot = readSound(snapshotStore, store, id)
    const pages: Hash[] = []
    const optional = new Set(snapshot?.history.pages)
    for (const hash of [...(snapshot?.pages ?? []), ...optional]) {
      const page = snapshotStore.page(store, hash)
      if (page ? sha256(page) !== hash : !optional.has(hash)) pages.push(hash)
      await pace(page?.length)
    }
    if (!snapshot || pages.length > 0) damaged.push({ id, snapshot, pages })
  }
  // A newer one may have replaced it meanwhile.
  return damaged.filter(({ id }) => snapshotStore.idsOf(store).includes(id))
}

/** Whether snapshots with sound headers stand in for these commits. */
export function isCovered(snapshotStore: SnapshotStore, store: Store, commits: KnowledgeVector): boolean {
  const vectors = snapshotStore.idsOf(store).map((id) => readSound(snapshotStore, store, id)?.writers ?? [])
  // Each writer's highest comes last.
  const reach = vectors.flat().sort((a, b) => a.sequence - b.sequence)
  return countMissing(commits, reach) === 0
}

function readSound(snapshotStore: SnapshotStore, store: Store, id: Hash): Snapshot | undefined {
  try {
    const signed = snapshotStore.header(store, id)
    const snapshot = signed && readSnapshot(signed)
    if (snapshot) verifySnapshot(snapshot)
    return snapshot
  } catch {
    return undefined
  }
}
