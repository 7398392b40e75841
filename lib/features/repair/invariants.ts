// What holds of one device's tree between any two transactions. `fsck` and the simulator both check this list.
import { keyOf, storeKey, type Ref } from '../../log/keys.js'
import { isClearing } from '../../log/stores.js'
import { kindOf, ROOT, type Name, type ObjectId, type StoreNumber } from '../../model/ids.js'
import { samePosition } from '../../model/object.js'
import { digestOf } from '../../model/store-version.js'
import type { Objects } from '../../tree/objects.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isQueued, type Row } from '../../tree/rows.js'

export interface Violation {
  readonly problem: string
  /** Must be called in a transaction. Only indexes have a repair, since they can be derived from the records. */
  readonly repair?: () => void
  /** An object that a folder lists under this name, and that has no row. */
  readonly lost?: Ref & { readonly name: Name }
}

/** One step of a check. The caller reads `violations` at once, and may then let the device work. */
export interface Step {
  /** Absent if the step concerns the store as a whole. */
  readonly row?: Row
  readonly violations: Iterable<Violation>
}

type Parts = Uses<'stores' | 'objects' | 'rows' | 'entries' | 'localContent'>

/** Checks every invariant of one store. The store may change between steps. */
export function* checkInvariants(parts: Parts, store: StoreNumber): Generator<Step> {
  const { objects, stores, localContent } = parts
  const digest = objects.digest(store)
  let [sum, unchanged] = [0n, true]
  for (const listed of objects.all(storeKey(store))) {
    if (isClearing(stores.get(store))) return
    unchanged &&= objects.digest(store) === digest
    // The listing is read ahead, so the object may have changed or become an alias since.
    const row = objects.get(listed)
    if (row?.id !== listed.id) continue
    sum ^= row.digest ?? 0n
    yield { row, violations: violationsOf(parts, row) }
  }
  // If the store changed during the walk, the sum mixes old rows with new ones and proves nothing.
  if (unchanged && objects.digest(store) === digest && sum !== digest)
    yield { violations: [{ problem: 'its objects do not add up to its version' }] }

  const { queue } = localContent
  for (let [entry] = queue.after(store, 0, 1); entry; [entry] = queue.after(store, entry.sequence, 1)) {
    const problem = 'its queue of files to fetch names one that is gone'
    const repair = queue.dropIfStale.bind(queue, store, entry)
    yield { violations: queue.isStale(store, entry) ? [{ problem, repair }] : [] }
  }
}

function* violationsOf(parts: Parts, row: Row): Generator<Violation> {
  yield* recordsMatchChecksum(row)
  yield* aliasesLeadToTarget(parts, row)
  if (kindOf(row.id) === 'folder') {
    yield* listsOnlyItsChildren(parts, row)
    yield* namesAreUnique(parts, row)
  }
  if (!row.slot) return
  // The rest hold of objects that are not deleted. Together they mean that each can be reached from the root.
  yield* isListedWhereItsRecordsSay(parts, row)
  yield* inodeLeadsToIt(parts, row)
  yield* fileShowsAVersion(parts, row)
  yield* isInQueueIfQueued(parts, row)
  yield* liesInAFolder(parts, row)
}

function* recordsMatchChecksum({ id, state, aliases, digest }: Row): Generator<Violation> {
  if (digest !== undefined && digest !== digestOf(id, state, aliases))
    yield { problem: 'its records do not match their checksum' }
}

/** Of the objects that were aliased, the greatest id is the target, and each other id leads straight to it. */
function* aliasesLeadToTarget({ objects, rows }: Parts, row: Row): Generator<Violation> {
  const { store, id, aliases = [] } = row
  for (const alias of aliases) {
    if (alias >= id) yield { problem: 'it is not the greatest of its aliases' }
    else if (objects.resolve(store, alias) !== id)
      yield { problem: 'an alias does not lead to it', repair: () => rows.pointAlias(store, alias, id) }
  }
}

function* listsOnlyItsChildren({ objects, rows }: Parts, folder: Row): Generator<Violation> {
  const { store } = folder
  for (const [slot, ids] of objects.slotsIn(folder)) {
    const belongs = (id: ObjectId): boolean => {
      const child = objects.get({ store, id })
      return child?.id === id && samePosition(child.slot, slot)
    }
    if (new Set(ids).size === ids.length && ids.every(belongs)) continue
    yield {
      problem: 'it lists something that is not in it',
      repair: () => rows.setCandidates(store, slot, [...new Set(ids)].filter(belongs)),
    }
    const id = ids.find((id) => !objects.get({ store, id }))
    if (id) yield { problem: 'its record is lost', lost: { store, id, name: slot.name } }
  }
}

/** The names that are made up for conflict branches and name clashes differ from each other and from real ones. */
function* namesAreUnique({ objects, entries }: Parts, folder: Row): Generator<Violation> {
  const { store } = folder
  const names = new Set<Name>()
  for (const [slot, ids] of objects.slotsIn(folder)) {
    // `listsOnlyItsChildren` reports the ids that this leaves out.
    const children = [...new Set(ids)].filter((id) => objects.get({ store, id })?.id === id)
    for (const { name } of entries.at(store, slot, children)) {
      if (names.has(name)) yield { problem: 'it lists a name twice' }
      names.add(name)
    }
  }
}

function* isListedWhereItsRecordsSay({ objects, rows }: Parts, row: Row): Generator<Violation> {
  const { store, id, slot } = row
  if (!samePosition(slot, objects.positionOf(row))) yield { problem: 'it is not where its records put it' }
  if (!slot || objects.candidates(store, slot).includes(id)) return
  const repair = (): void => rows.setCandidates(store, slot, [...objects.candidates(store, slot), id])
  yield { problem: 'its folder does not list it', repair }
}

function* inodeLeadsToIt({ objects, rows }: Parts, row: Row): Generator<Violation> {
  if (objects.byInode(row.inode)?.id === row.id) return
  const repair = (): void => void rows.renumber(objects.reload(row))
  yield { problem: 'its inode number does not lead to it', repair }
}

function* fileShowsAVersion({ objects, localContent }: Parts, row: Row): Generator<Violation> {
  if (isFolder(row) || row.shown) return
  const repair = (): void => localContent.review(objects.reload(row))
  yield { problem: 'it shows no version', repair }
}

function* isInQueueIfQueued({ objects, localContent }: Parts, row: Row): Generator<Violation> {
  if (!isQueued(row) || localContent.queue.entryOf(row)?.id === row.id) return
  const repair = (): void => localContent.requeue(objects.reload(row))
  yield { problem: 'it is missing from the queue of files to fetch', repair }
}

function* liesInAFolder({ objects }: Parts, row: Row): Generator<Violation> {
  const parent = objects.parentOf(row)
  const hasFolder = parent && kindOf(parent.id) === 'folder' && (parent.id === ROOT || parent.slot)
  if (liesInCycle(objects, row)) {
    yield { problem: 'it lies inside itself' }
    return
  }
  // A folder's place may come later than its files, as in a snapshot's next page. If none comes, it is recovered.
  const ids = parent ? [parent.id, ...(parent.aliases ?? [])] : [objects.position(row).parent]
  const isAwaited = ids.some((id) => objects.tables.unplaced.get(keyOf({ store: row.store, id })))
  if (!hasFolder && !isAwaited) yield { problem: 'its folder is missing' }
}

export function liesInCycle(objects: Objects, row: Row): boolean {
  const seen = new Set<string>()
  for (const { store, id } of objects.lineage(row)) {
    if (seen.has(`${store} ${id}`)) return true
    seen.add(`${store} ${id}`)
  }
  return false
}
