import { kindOf, ROOT, type ObjectId } from '../../model/ids.js'
import { samePosition } from '../../model/object.js'
import { digestOf } from '../../model/store-version.js'
import { isHalfApplied } from '../../snapshots/applier.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'

export interface Violation {
  readonly problem: string
  /** Inside a transaction. Only what is derived from the records can be made anew. */
  readonly repair?: () => void
}

/** What is wrong with one object and the indexes that name it. Holds between any two transactions. */
export function* violationsOf(replica: Replica, row: Row): Generator<Violation> {
  const { objects, localContent } = replica
  const { store, id, slot } = row
  if (row.digest !== undefined && row.digest !== digestOf(id, row.state, row.aliases))
    yield { problem: 'its records do not match their checksum' }
  for (const alias of row.aliases ?? []) {
    if (alias >= id) yield { problem: 'it is not the greatest of its aliases' }
    else if (objects.resolve(store, alias) !== id)
      yield { problem: 'an alias does not lead to it', repair: () => objects.pointAlias(store, alias, id) }
  }
  if (kindOf(id) === 'folder') yield* strayNames(replica, row)
  if (!slot) return
  if (!samePosition(slot, objects.positionOf(row))) yield { problem: 'it is not where its records put it' }
  if (!objects.candidates(store, slot).includes(id)) {
    const repair = (): void => objects.setCandidates(store, slot, [...objects.candidates(store, slot), id])
    yield { problem: 'its folder does not list it', repair }
  }
  if (objects.byInode(row.inode)?.id !== id) {
    const repair = (): void => void objects.put({ ...objects.reload(row), inode: objects.newInode() })
    yield { problem: 'its inode number does not lead to it', repair }
  }
  if (!isFolder(row) && !row.shown) {
    const repair = (): void => void objects.put(localContent.reviewed(objects.reload(row)))
    yield { problem: 'it shows no version', repair }
  }
  if (row.queued && localContent.queue.after(store, row.queued.sequence - 1, 1)[0]?.id !== id) {
    const repair = (): void =>
      void objects.put(localContent.reviewed(localContent.release(objects.reload(row))))
    yield { problem: 'it is missing from the queue of files to fetch', repair }
  }
  if (liesInCycle(replica, row)) yield { problem: 'it lies inside itself' }
  else if (!hasFolder(replica, row)) yield { problem: 'its folder is missing' }
}

export function liesInCycle({ objects }: Replica, row: Row): boolean {
  const seen = new Set<string>()
  for (const { store, id } of objects.lineage(row)) {
    if (seen.has(`${store} ${id}`)) return true
    seen.add(`${store} ${id}`)
  }
  return false
}

function hasFolder({ objects, database }: Replica, row: Row): boolean {
  const folder = objects.parentOf(row)
  if (folder && (folder.id === ROOT || folder.slot)) return true
  // A snapshot's pages may name a folder before they describe it.
  return isHalfApplied(database)
}

function* strayNames({ objects }: Replica, folder: Row): Generator<Violation> {
  const { store } = folder
  for (const [slot, ids] of objects.slotsIn(folder)) {
    const belongs = (id: ObjectId): boolean => samePosition(objects.get({ store, id })?.slot, slot)
    if (new Set(ids).size === ids.length && ids.every(belongs)) continue
    yield {
      problem: 'it lists something that is not in it',
      repair: () => objects.setCandidates(store, slot, [...new Set(ids)].filter(belongs)),
    }
  }
}
