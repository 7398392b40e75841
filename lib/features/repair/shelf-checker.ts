import { readCheckpoint, verifyCheckpoint, type Checkpoint } from '../../log/checkpoint.js'
import { countMissing, type KnowledgeVector } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { sha256, type Hash } from '../../model/ids.js'
import type { Shelf } from '../../snapshots/shelf.js'
import type { Breathe } from './breather.js'

export interface DamagedCheckpoint {
  readonly id: Hash
  /** Absent if its header is damaged. */
  readonly checkpoint?: Checkpoint
  /** Those that are damaged, and those of its state that are missing. */
  readonly pages: readonly Hash[]
}

/** Reads the header and the pages of each of a store's checkpoints. */
export async function checkShelf(shelf: Shelf, store: Store, breathe: Breathe): Promise<DamagedCheckpoint[]> {
  const damaged: DamagedCheckpoint[] = []
  for (const id of shelf.idsOf(store)) {
    const checkpoint = readSound(shelf, store, id)
    const pages: Hash[] = []
    const optional = new Set(checkpoint?.history.pages)
    for (const hash of [...(checkpoint?.pages ?? []), ...optional]) {
      const page = shelf.page(store, hash)
      if (page ? sha256(page) !== hash : !optional.has(hash)) pages.push(hash)
      await breathe(page?.length)
    }
    if (!checkpoint || pages.length > 0) damaged.push({ id, checkpoint, pages })
  }
  // A newer one may have replaced it meanwhile.
  return damaged.filter(({ id }) => shelf.idsOf(store).includes(id))
}

/** Whether checkpoints with sound headers stand in for these commits. */
export function isCovered(shelf: Shelf, store: Store, commits: KnowledgeVector): boolean {
  const vectors = shelf.idsOf(store).map((id) => readSound(shelf, store, id)?.writers ?? [])
  // Each writer's highest comes last.
  const reach = vectors.flat().sort((a, b) => a.sequence - b.sequence)
  return countMissing(commits, reach) === 0
}

function readSound(shelf: Shelf, store: Store, id: Hash): Checkpoint | undefined {
  try {
    const signed = shelf.header(store, id)
    const checkpoint = signed && readCheckpoint(signed)
    if (checkpoint) verifyCheckpoint(checkpoint)
    return checkpoint
  } catch {
    return undefined
  }
}
