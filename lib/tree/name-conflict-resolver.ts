import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import { storeKey } from '../log/keys.js'
import { aliasGroups, rankCandidates, type Candidate } from '../model/clashes.js'
import type { DeviceId, ObjectId, StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { winningPlace } from '../model/places.js'
import { aliasRecords } from '../model/records.js'
import type { Uses } from './replica.js'
import { isLeftover, positionIn, slotKey } from './rows.js'

const STEP = 64

/**
 * Settles names that several objects want. Objects that users mean as one are aliased (see `Aliasing`). The others
 * are ranked: the first keeps the name, and the rest show under Bitbox names.
 */
export class NameConflictResolver {
  readonly job: Job
  private readonly suspended = new Set<StoreNumber>()
  /** For each store, the device from which a pull has begun and not ended. */
  private readonly awaited: Table<DeviceId>
  /** Slots to be aliased once that pull has ended. */
  private readonly deferred: Table<true>

  constructor(private readonly replica: Uses<'stores' | 'objects' | 'rows' | 'author'>) {
    this.awaited = replica.database.table('awaited pulls')
    this.deferred = replica.database.table('deferred aliases')
    this.job = replica.jobs.addResumable('merge files of the same name', () => this.step())
    replica.rows.contested.on(() => this.job.wake())
  }

  /**
   * Call when a pull begins. A peer creates `f` and later renames it, and this device has an `f` of its own. In the
   * middle of the pull the two seem to clash, and an alias cannot be taken back, so aliasing waits for the pull's end.
   */
  suspend(store: StoreNumber, source: DeviceId): void {
    this.suspended.add(store)
    const key = storeKey(store)
    if (this.awaited.get(key) !== source) this.replica.database.transact(() => this.awaited.put(key, source))
  }

  /**
   * Call this when a pull ends, finished or not. If it was cut off, a slot's candidates are only ranked, so that all of
   * them show. They are aliased after `caughtUp`.
   */
  resume(store: StoreNumber): void {
    if (this.suspended.delete(store)) this.job.wake()
  }

  caughtUp(store: StoreNumber, source: DeviceId): void {
    if (this.awaited.get(storeKey(store)) !== source) return
    this.replica.database.transact(() => this.awaited.delete(storeKey(store)))
    this.job.wake()
  }

  private step(): boolean {
    const { stores, objects } = this.replica
    for (const { number } of stores.all()) {
      if (this.suspended.has(number)) continue
      const range = { prefix: storeKey(number), limit: STEP }
      const behind = this.awaited.get(range.prefix) !== undefined
      const slots = [...objects.tables.contested.range(range), ...(behind ? [] : this.deferred.range(range))]
      for (const [key] of slots) this.settle(number, positionIn(key), behind)
      if (slots.length > 0) return true
    }
    return false
  }

  private settle(store: StoreNumber, position: Position, behind: boolean): void {
    const { stores, author, rows, objects } = this.replica
    const key = slotKey(store, position)
    const groups = stores.mayWrite(store) ? aliasGroups(this.candidates(store, position)) : []
    const records = groups.flatMap(([target, ...aliases]) => aliasRecords(target as ObjectId, aliases))
    if (records.length > 0 && behind) this.deferred.put(key, true)
    else if (this.deferred.get(key)) this.deferred.delete(key)
    if (records.length > 0 && !behind) author.addRecords(store, records)
    rows.setCandidates(store, position, rankCandidates(this.candidates(store, position)))
    objects.tables.contested.delete(key)
  }

  private candidates(store: StoreNumber, position: Position): Candidate[] {
    return this.replica.objects.candidates(store, position).map((id) => {
      const row = this.replica.objects.reload({ store, id })
      const { state, local, displaced } = row
      return {
        id,
        born: winningPlace(state)?.value.born ?? false,
        local: !!local,
        leftover: isLeftover(row),
        apart: !!(local ?? displaced),
      }
    })
  }
}
