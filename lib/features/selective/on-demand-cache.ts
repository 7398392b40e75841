import type { Job } from '../../base/jobs.js'
import type { Wanted } from '../../content/content-store.js'
import { scan, sortable, type Table } from '../../db/database.js'
import { keyOf, refOf, type Ref } from '../../log/keys.js'
import type { Content } from '../../model/content.js'
import type { Hash } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { Settings } from '../../tree/settings.js'
import {
  currentContentOf,
  heldContentOf,
  keepOldVersions,
  keptOldVersionsOf,
  type Receipts,
  type RowContent,
} from './receipts.js'

/** Chunks that were fetched for a reader. */
interface Fetched {
  readonly object: string
  readonly hashes: readonly Hash[]
  readonly bytes: number
}

/** Something that takes room in the cache: fetched chunks or, without `key`, a file that was written here. */
interface Item {
  readonly sequence: number
  readonly ref: Ref
  readonly bytes: number
  readonly key?: string
}

const CHECK_MS = 200
/** Looking for what to trim may take this much of the time. */
const TRIM_TIME_FRACTION = 1 / 5
/** Trimming goes down to this fraction of the limit, so that it is not needed again at once. */
const LOW_WATER = 0.75
const LEAST_SLACK_BYTES = 1024 * 1024
const STEP = 512
const MAX_ITEMS = 100_000

/**
 * Keeps the content of on-demand files within `cache-size`. The oldest is dropped first, and like all content only
 * once a peer has given a receipt for its file.
 */
export class OnDemandCache {
  private readonly table: Table<Fetched>
  private readonly job: Job
  /** The bytes fetched since the last trim began. */
  private addedBytes = 0
  private lastTrimMs = 0

  constructor(
    private readonly replica: Uses<'objects' | 'copies' | 'stores' | 'history' | 'localContent'>,
    sync: Pick<Sync, 'collector' | 'reports' | 'exchange'>,
    private readonly receipts: Receipts,
    private readonly settings: Settings,
    private readonly collectGarbage: () => Promise<void>,
  ) {
    this.table = replica.database.table('cache')
    this.job = replica.jobs.add('trim the cache', () => this.trim(), { awaited: true })
    sync.collector.fetched.on((ref, wanted) => this.add(ref, wanted))
    const { grew } = replica.localContent.availability
    for (const signal of [grew, sync.reports.arrived, sync.exchange.peerOpenedStore, settings.changed])
      signal.on(() => this.checkSoon())
  }

  /**
   * The cached chunks, which garbage collection must keep. Each is given depth 0, so that keeping an index chunk does
   * not also keep the chunks that it lists.
   */
  *roots(): Generator<Content> {
    for (const [, { hashes }] of scan(this.table))
      for (const hash of hashes) yield { hash, size: 1, depth: 0 }
  }

  /** Lets go of what was fetched for files beneath a folder. */
  async dropBeneath(top: Row, force: boolean): Promise<void> {
    const { objects } = this.replica
    const beneath = ({ ref }: Item): boolean => {
      const row = objects.get(ref)
      return !row || objects.isWithin(row, top)
    }
    await this.drop([...this.fetchedItems()].filter(beneath), Infinity, force)
  }

  /** How far readers may get ahead of trimming. */
  get slackBytes(): number {
    return Math.max(LEAST_SLACK_BYTES, this.settings.get('cache-size') * (1 - LOW_WATER))
  }

  /** If fetching has outrun trimming, returns a promise that readers must await before they fetch more. */
  backpressure(): Promise<void> | undefined {
    if (this.addedBytes <= this.slackBytes || !this.mayBeFull()) return undefined
    // The job logs its own failure, which is no reason to fail a read.
    return (this.job.current ?? this.job.drain()).catch(() => undefined)
  }

  private checkSoon(): void {
    if (!this.job.due && this.mayBeFull())
      this.job.wake(Math.max(CHECK_MS, this.lastTrimMs / TRIM_TIME_FRACTION))
  }

  private mayBeFull(): boolean {
    const { contents, objects } = this.replica
    if (contents.usage().contentBytes <= this.settings.get('cache-size')) return false
    return this.table.range({ limit: 1 }).length > 0 || objects.chosenAs('on-demand').length > 0
  }

  private add(ref: Ref, wanted: readonly Wanted[]): void {
    const { objects, localContent, database, counters } = this.replica
    const row = objects.get(ref)
    if (!row || localContent.presenceOf(row) === 'pinned') return
    const bytes = wanted.reduce((sum, { size }) => sum + size, 0)
    const fetched = { object: keyOf(row), hashes: wanted.map(({ hash }) => hash), bytes }
    // The availability log uses this counter too, so fetched chunks and whole files can be compared by age.
    database.transact(() => this.table.put(sortable(counters.next('announcement')), fetched))
    this.addedBytes += bytes
    this.checkSoon()
  }

  private *fetchedItems(): Generator<Item> {
    for (const [key, { object, bytes }] of scan(this.table))
      yield { sequence: parseInt(key, 16), ref: refOf(object), bytes, key }
  }

  /** The on-demand files that are here, oldest first. Other files yield undefined, so that the caller can pause. */
  private *heldItems(): Generator<Item | undefined> {
    const { stores, localContent, objects } = this.replica
    for (const { number } of objects.chosenAs('on-demand').length > 0 ? stores.all() : []) {
      for (let page = localContent.availability.after(number, 0, STEP); page.length > 0;) {
        for (const { sequence, id } of page) {
          const row = objects.get({ store: number, id })
          const copies =
            row && localContent.presenceOf(row) === 'on-demand' && !localContent.isAlwaysKept(row)
              ? heldContentOf(localContent, row)
              : []
          const bytes = copies.reduce((sum, { content }) => sum + content.size, 0)
          yield bytes > 0 ? { sequence, ref: { store: number, id }, bytes } : undefined
        }
        page = localContent.availability.after(number, page.at(-1)?.sequence ?? Infinity, STEP)
      }
    }
  }

  private async trim(): Promise<void> {
    const { clock } = this.replica.env
    const started = clock.elapsed()
    this.addedBytes = 0
    const items: Item[] = []
    let [total, steps] = [0, 0]
    for (const source of [this.fetchedItems(), this.heldItems()]) {
      const most = items.length + MAX_ITEMS
      for (const item of source) {
        total += item?.bytes ?? 0
        if (item && items.length < most) items.push(item)
        if (++steps % STEP === 0) await clock.pause()
      }
    }
    this.lastTrimMs = clock.elapsed() - started
    const limit = this.settings.get('cache-size')
    if (total <= limit) return
    items.sort((a, b) => a.sequence - b.sequence)
    if ((await this.drop(items, total - limit * LOW_WATER, false)) > 0) await this.collectGarbage()
  }

  /** Drops items that get a receipt, in order, until `enough` bytes have gone. Returns how many bytes did. */
  private async drop(items: Item[], enough: number, force: boolean): Promise<number> {
    const { objects, localContent, database } = this.replica
    let dropped = 0
    for (let start = 0; start < items.length && dropped < enough; start += STEP) {
      const batch = items.slice(start, start + STEP)
      const rows = new Map(batch.map(({ ref }) => [keyOf(ref), objects.get(ref)]))
      const current = new Map([...rows].map(([key, row]) => [key, row ? currentContentOf(row) : []]))
      const past = new Map<string, RowContent[]>()
      for (const { ref, key } of batch) {
        const row = key ? undefined : rows.get(keyOf(ref))
        if (!row) continue
        await keepOldVersions(this.replica, row)
        past.set(keyOf(ref), keptOldVersionsOf(this.replica, row))
      }
      const all = [...current.values(), ...past.values()].flat()
      const kept = force ? new Set(all) : await this.receipts.confirm(all)
      database.transact(() => {
        for (const { ref, key, bytes } of batch) {
          const [row, copies = []] = [objects.get(ref), current.get(keyOf(ref))]
          // A file that has been pinned since keeps its content by itself, so its item needs no receipt.
          const pinned = !!row && localContent.presenceOf(row) === 'pinned'
          if (dropped >= enough || !(pinned || copies.every((copy) => kept.has(copy)))) continue
          const going = [...copies, ...(past.get(keyOf(ref)) ?? [])].filter((copy) => kept.has(copy))
          const contents = going.map(({ content }) => content)
          if (key) this.table.delete(key)
          else if (row && !pinned) localContent.letGo(row, contents)
          dropped += bytes
        }
      })
    }
    return dropped
  }
}
