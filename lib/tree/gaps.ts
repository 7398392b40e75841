import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import { countMissing, type KnowledgeVector } from '../log/commit.js'
import type { Context } from '../log/context.js'
import { storeKey } from '../log/keys.js'
import type { Store, Stores } from '../log/stores.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { History } from './history.js'
import type { Objects } from './objects.js'
import type { Row } from './rows.js'

/** Replaced versions that this device does not list, because it took a snapshot's state without its history. */
export interface Gap {
  /** They were replaced by these commits. */
  readonly writers: KnowledgeVector
  /** They count as replaced at this stamp of `OwnTime`, and expire by it. */
  readonly since: number
  /** From this time on, by the authors' clocks, the past is known without them. */
  readonly latest: number
  /** Whether to fetch them as soon as a peer can give them. */
  readonly wanted: boolean
}

/** Keeps track of what history lacks, so that it can be fetched and is never mistaken for the whole. */
export class Gaps {
  /** A gap has opened, has come to be wanted, or has expired. */
  readonly changed = new Signal()
  private readonly asked = new Set<StoreNumber>()
  private readonly table: Table<Gap>

  constructor(
    private readonly context: Context,
    private readonly stores: Stores,
    private readonly objects: Objects,
    private readonly history: History,
  ) {
    this.table = context.database.table('history gaps')
  }

  get any(): boolean {
    return this.table.range({ limit: 1 }).length > 0
  }

  in(number: StoreNumber): Gap[] {
    const asked = this.asked.has(number)
    return this.entries(this.stores.get(number)).map(([, gap]) => ({ ...gap, wanted: gap.wanted || asked }))
  }

  /** Whether a file may have had versions that are not listed here. */
  hideVersionsOf(row: Row): boolean {
    return this.storesHiding(row).length > 0
  }

  /** The stores whose gaps may hold versions of a file: its own, and those that it has moved out of. */
  storesHiding(row: Row): StoreNumber[] {
    if (!this.any) return []
    const versions = this.history.acrossStores(row).map(({ version }) => version)
    const listed = new Set(versions.map(({ dot }) => dot))
    if (versions.every(({ follows }) => follows.every((dot) => listed.has(dot)))) return []
    const stores = [row, ...this.objects.inOtherStores(row)].map(({ store }) => store)
    return stores.filter((store) => this.in(store).length > 0)
  }

  /** Inside a transaction. It takes the place of the gaps that it covers. */
  open(store: Store, snapshot: Hash, gap: Gap): void {
    let { wanted, latest } = gap
    for (const [key, older] of this.entries(store, gap.writers)) {
      wanted ||= older.wanted
      latest = Math.max(latest, older.latest)
      this.table.delete(key)
    }
    this.table.put(storeKey(store.log) + snapshot, { ...gap, latest, wanted })
    this.announce()
  }

  /** It writes nothing, so it works on a full disk, and lasts until this run ends. */
  want(number: StoreNumber): void {
    if (this.in(number).every(({ wanted }) => wanted)) return
    this.asked.add(number)
    this.changed.emit()
  }

  /** Inside a transaction: what these commits replaced is listed now, but for anything before `lacksBefore`. */
  narrow(store: Store, writers: KnowledgeVector, lacksBefore: number | undefined): void {
    for (const [key, gap] of this.entries(store, writers)) {
      if (lacksBefore === undefined) this.table.delete(key)
      else this.table.put(key, { ...gap, latest: Math.min(gap.latest, lacksBefore) })
    }
  }

  /** Inside a transaction: gives up on gaps that are `keepMs` old, and returns them. */
  expire(keepMs: number): Gap[] {
    const now = this.context.ownTime.stamp()
    const logs = new Set(this.stores.all().map(({ log }) => storeKey(log)))
    const expired: Gap[] = []
    for (const [key, gap] of scan(this.table)) {
      const live = logs.has(key.slice(0, 4))
      if (gap.since > now) this.table.put(key, { ...gap, since: now })
      if (live && now - gap.since < keepMs) continue
      if (live) expired.push(gap)
      this.table.delete(key)
      this.announce()
    }
    return expired
  }

  private entries(store: Store | undefined, within?: KnowledgeVector): [string, Gap][] {
    const all = store ? [...scan(this.table, storeKey(store.log))] : []
    return within ? all.filter(([, { writers }]) => countMissing(writers, within) === 0) : all
  }

  private announce(): void {
    this.context.database.afterCommit(() => this.changed.emit())
  }
}
