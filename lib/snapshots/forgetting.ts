/** Follows snapshots that have left out deleted objects. docs/internals/forgetting.md gives the rules and the reasons. */
import { must } from '../base/assert.js'
import { keyOf, storeKey } from '../log/keys.js'
import { decodePage } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { kindOf, ROOT, sha256, type Hash, type ObjectId, type StoreNumber } from '../model/ids.js'
import { PARTS, type ObjectState } from '../model/object.js'
import { isTrashed, winningPlace } from '../model/places.js'
import { joinRecord, type ObjectRecord } from '../model/records.js'
import { hasSeen } from '../model/register.js'
import { digestOf } from '../model/store-version.js'
import { covers } from '../model/version-vector.js'
import type { Objects } from '../tree/objects.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Recomputed } from '../tree/tree.js'
import { Replay } from './replay.js'
import type { SnapshotStore } from './snapshot-store.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'log' | 'outbox' | 'tree' | 'republisher'>

/** A row that has more than the store's snapshots and later commits give, which is `valid`, and is not to be forgotten. */
export interface Mismatch {
  readonly store: Store
  readonly row: Row
  readonly valid: readonly Recomputed[]
}

const STEP = 256
/** The rows that one replay is for. This bounds the memory that it takes. */
const BATCH = 50_000

/**
 * Compares each row of a store with what its snapshots and later commits give. A deleted object of which they say nothing
 * is forgotten. Any other difference is a `Mismatch`, so nothing that shows is ever hidden for being absent from a snapshot.
 * It keeps nothing that a new one, begun after a crash, would miss.
 */
export class Forgetting {
  private readonly snapshots: string
  private readonly unread: Hash[]
  /** The full digests of the objects in the fullest snapshot. A row that has one of them needs no replay. */
  private readonly digests = new Set<string>()
  /** The object that is being read. Its records follow one another, but may cross into the next page. */
  private reading: { id: ObjectId; state: ObjectState; aliases: ObjectId[] } | undefined
  private after: string | undefined
  private isWalked = false
  private readonly suspects: Pick<Row, 'store' | 'id' | 'aliases'>[] = []
  private replay: Replay | undefined

  constructor(
    private readonly replica: Parts,
    private readonly snapshotStore: SnapshotStore,
    private readonly store: Store,
    private readonly tell: (mismatch: Mismatch) => void,
  ) {
    this.snapshots = snapshotStore.idsOf(store).join()
    this.unread = snapshotStore.of(store)[0]?.pages.toReversed() ?? []
  }

  get isOutdated(): boolean {
    return this.snapshotStore.idsOf(this.store).join() !== this.snapshots
  }

  /** Inside a transaction. Returns whether work remains. */
  step(): boolean {
    const { outbox, republisher } = this.replica
    const { store, snapshotStore, suspects } = this
    // In these two cases the rows are known to have more than a replay, and a later snapshot or commit will have it too.
    if (republisher.isWriting(store) || !snapshotStore.coversFloor(store)) return false
    const hash = this.unread.pop()
    if (hash) this.read(decodePage(must(snapshotStore.page(store, hash), 'a snapshot has its pages')))
    else if (!this.replay && !this.isWalked && suspects.length < BATCH) this.walk()
    else if (suspects.length === 0) return false
    else {
      outbox.flush(store)
      const replay = (this.replay ??= new Replay(this.replica, snapshotStore, store, suspects))
      if (replay.catchUp()) for (const ref of suspects.splice(-STEP)) this.judge(ref, replay)
      if (suspects.length === 0) this.replay = undefined
    }
    return true
  }

  private read(records: readonly ObjectRecord[]): void {
    const close = (): void => {
      const { reading } = this
      if (reading) this.digests.add(fullDigestOf(reading))
    }
    for (const record of records) {
      const id = record.type === 'alias' ? record.target : record.object
      if (this.reading?.id !== id) {
        close()
        this.reading = { id, state: {}, aliases: [] }
      }
      if (record.type === 'alias') this.reading.aliases.push(record.object)
      else this.reading.state = joinRecord(this.reading.state, record)
    }
    if (this.unread.length === 0) close()
  }

  private walk(): void {
    let left = STEP
    for (const row of this.replica.objects.all(storeKey(this.store.number), this.after)) {
      const { store, id, aliases, digest } = row
      this.after = keyOf(row)
      if (digest !== undefined && !this.digests.has(fullDigestOf(row)))
        this.suspects.push({ store, id, aliases })
      if (--left === 0) return
    }
    this.isWalked = true
  }

  private judge(ref: Pick<Row, 'store' | 'id'>, replay: Replay): void {
    const { objects, tree } = this.replica
    const row = objects.get(ref)
    if (row?.digest === undefined) return
    const valid = replay.objectsOf(row)
    // The row has gained an alias since the replay began, so it is judged again by the next.
    if (!valid) return void ([this.after, this.isWalked] = [undefined, false])
    if (valid.length === 1 && fullDigestOf(valid[0]) === fullDigestOf(row)) return
    const isAbsent = valid.every((it) => !it.aliases && Object.keys(it.state).length === 0)
    if (isAbsent && kindOf(row.id) !== 'anchor' && !showsToPeers(objects, row)) tree.forget(row)
    else this.tell({ store: this.store, row, valid })
  }
}

/**
 * An object's digest leaves out which versions it has replaced. A device that has forgotten those would show one again if it
 * came, and a device that has not would ignore it. So they count here.
 */
function fullDigestOf({ id, state, aliases }: Recomputed): string {
  const replaced = PARTS.map((part) => state[part]?.replaced.join() ?? '').join(';')
  return sha256(`${digestOf(id, state, aliases)};${replaced}`).slice(0, 16)
}

/** A deleted folder that holds only local-only files shows on this device alone. */
function showsToPeers(objects: Objects, row: Row): boolean {
  if (row.local) return false
  if (row.id === ROOT) return true
  if (kindOf(row.id) !== 'folder') return !!row.slot || (!row.state.place && !!row.state.body)
  const place = winningPlace(row.state)?.value
  if (place && !isTrashed(place)) return true
  for (const child of objects.children(row)) if (showsToPeers(objects, child)) return true
  return false
}

/** Whether joining the record would change nothing. */
export function hasJoined(objects: Objects, store: StoreNumber, record: ObjectRecord): boolean {
  const row = objects.get({ store, id: record.object })
  if (!row || row.forgotten) return false
  if (record.type === 'alias') return objects.resolve(store, record.target) === row.id
  if (record.type !== 'replaced') return hasSeen(row.state[record.type], record.version.dot)
  return record.vector.every((dot) => covers(row.state[record.part]?.replaced ?? [], dot))
}
