import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import { MAX_PARENTS } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import type { Store } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Uses } from './replica.js'
import type { Row } from './rows.js'

/** The replaced versions of a store that this device does not list, because it took snapshots in place of commits. */
export interface Unlisted {
  /** The heads of those snapshots. Only a peer that has them knows all that was replaced. */
  readonly heads: readonly Hash[]
  /** The versions count as replaced at this stamp of `OwnTime`, and expire by it. */
  readonly since: number
  /** From this time on, by the authors' clocks, the past is known without them. */
  readonly latest: number
  /**
   * `lazy`: they are fetched when something needs them. `wanted`: as soon as a peer can give them. `expired`: a peer
   * has given all that it kept, and only one that keeps history for longer can add to that.
   */
  readonly state: 'lazy' | 'wanted' | 'expired'
}

/** Keeps track of what history lacks, so that it can be fetched and is never mistaken for the whole. */
export class UnlistedHistory {
  readonly changed = new Signal()
  private readonly table: Table<Unlisted>

  constructor(private readonly replica: Uses<'stores' | 'objects' | 'history'>) {
    this.table = replica.database.table('unlisted history')
  }

  get any(): boolean {
    return this.table.range({ limit: 1 }).length > 0
  }

  in(number: StoreNumber): Unlisted | undefined {
    const store = this.replica.stores.get(number)
    return store && this.table.get(storeKey(store.log))
  }

  /** The stores that may have unlisted versions of a file: its own, and those that it has moved out of. */
  storesHiding(row: Row): StoreNumber[] {
    if (!this.any) return []
    const versions = this.replica.history.acrossStores(row).map(({ version }) => version)
    const listed = new Set(versions.map(({ dot }) => dot))
    if (versions.every(({ follows }) => follows.every((dot) => listed.has(dot)))) return []
    const stores = [row, ...this.replica.objects.inOtherStores(row)].map(({ store }) => store)
    return stores.filter((store) => (this.in(store)?.state ?? 'expired') !== 'expired')
  }

  hidesVersionsOf(row: Row): boolean {
    return this.storesHiding(row).length > 0
  }

  /** Inside a transaction: adds to what the store lacks. */
  add(store: Store, { heads, since, latest, state }: Unlisted): void {
    const older = this.in(store.number)
    this.set(store, {
      heads: [...new Set([...(older?.heads ?? []), ...heads])].slice(-MAX_PARENTS),
      since,
      latest: Math.max(latest, older?.latest ?? 0),
      state: older?.state === 'wanted' ? 'wanted' : state,
    })
  }

  /** Inside a transaction. */
  set(store: Store, unlisted: Unlisted | undefined): void {
    if (unlisted) this.table.put(storeKey(store.log), unlisted)
    else this.table.delete(storeKey(store.log))
    this.replica.database.afterCommit(() => this.changed.emit())
  }

  /** Inside a transaction: gives up on what has been unlisted for `keepMs`, and returns that. */
  expire(keepMs: number): Unlisted[] {
    const { ownTime, stores } = this.replica
    const now = ownTime.stamp()
    return [...scan(this.table)].flatMap(([key, unlisted]) => {
      const store = stores.all().find(({ log }) => storeKey(log) === key)
      if (!store) this.table.delete(key)
      else if (unlisted.since > now) this.table.put(key, { ...unlisted, since: now })
      if (!store || now - unlisted.since < keepMs) return []
      this.set(store, undefined)
      return unlisted
    })
  }
}
