/**
 * The Collector of the AeroFS paper: it decides which peers to fetch each file's content from, without asking them all.
 *
 * 1. When a commit names content that this device wants and lacks, the object joins its store's queue
 *    (tree/file-sequences.ts).
 * 2. Peers send sets, as Bloom filters (model/bloom.ts), of the objects whose content they have gained (announcer.ts).
 *    A push also counts as a set, since an author has what it wrote.
 * 3. A `StoreCollector` goes round the queue, and fetches each object from the devices whose sets contain it. A false
 *    positive costs only a refused request. A set is dropped after one lap (collector-sets.ts).
 * 4. Sets are kept only in memory, so when they run out each peer is asked outright, once, about what is still queued.
 *
 * This file routes sets to each store's collector, and fetches at once, past the queue, for a program that is waiting.
 */
import { LRUCache } from 'lru-cache'
import { Signal } from '../../base/signal.js'
import type { Fetch, Wanted } from '../../content/content-store.js'
import { keyOf, type Ref } from '../../log/keys.js'
import type { Store } from '../../log/stores.js'
import { bloomFilter, MAX_FILTER_OBJECTS } from '../../model/bloom.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import type { DeviceId, StoreNumber } from '../../model/ids.js'
import type { ObjectRecord } from '../../model/records.js'
import type { Uses } from '../../tree/replica.js'
import { isQueued, lackingBranches, type Row } from '../../tree/rows.js'
import type { Exchange } from '../exchange.js'
import type { Notice } from '../messages.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import { download, firstAbsent, usableFor } from '../transfer/download.js'
import type { Limiter } from '../transfer/limiter.js'
import { NoSource, Sources, Transfers } from '../transfer/transfers.js'
import { StoreCollector } from './store-collector.js'

/** Returns the function that fetches chunks of one object's content. */
export type Fetcher = (ref: Ref) => Fetch

const REMEMBERED_SOURCES = 256

type SetNotice = Extract<Notice, { type: 'set' }>

export class Collector {
  /** Chunks have been fetched for a reader. */
  readonly fetched = new Signal<[Ref, readonly Wanted[]]>()
  /** By object: the devices that last supplied a reader with its chunks. */
  private readonly lastSources = new LRUCache<string, DeviceId[]>({ max: REMEMBERED_SOURCES })
  private readonly transfers: Transfers
  private readonly collectors = new Map<StoreNumber, StoreCollector>()
  /**
   * Sets that arrived during a pull, and wait for it to end. Their objects are not queued yet, so the sets would finish
   * their lap and be dropped without having matched anything.
   */
  private readonly early = new Map<StoreNumber, Map<Peer, SetNotice>>()

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'localContent'>,
    private readonly peers: Peers,
    private readonly exchange: Exchange,
    limiter: Limiter,
  ) {
    this.transfers = new Transfers(replica, peers, limiter)
    replica.jobs.waitFor(() => this.busy)
    replica.localContent.queue.grew.on((store) => this.of(store).wake())
    exchange.pushed.on((store, peer, records) => this.takePush(store, peer, records))
    exchange.advanced.on((store) => this.takeSets(store))
    peers.onStoreNotice('set', (peer, store, notice) => {
      const waiting = this.early.get(store.number) ?? new Map<Peer, SetNotice>()
      this.early.set(store.number, waiting.set(peer, { ...notice, filter: Buffer.from(notice.filter) }))
      exchange.noteHeads(peer, store, notice.heads)
      this.takeSets(store)
    })
    exchange.peerOpenedStore.on((store, peer) => this.of(store.number).retry(peer))
    peers.left.on((peer) => {
      for (const waiting of this.early.values()) waiting.delete(peer)
      for (const collector of this.collectors.values()) collector.sets.park(peer.device)
    })
  }

  get busy(): boolean {
    return this.replica.stores.all().some(({ number }) => this.of(number).busy)
  }

  get problems(): string[] {
    return [...this.collectors.values()].flatMap(({ problem }) => problem ?? [])
  }

  start(): void {
    for (const { number } of this.replica.stores.all()) this.of(number).wake()
  }

  /** Fetches chunks of one file for a program that is waiting, ahead of all queued work. */
  fetcher(ref: Ref): Fetch {
    return async (wanted) => {
      const store = this.replica.stores.get(ref.store)
      if (!store) throw new NoSource()
      const { chunks } = this.replica.contents
      const known = [...this.of(ref.store).sourcesOf(ref.id), ...(this.lastSources.get(keyOf(ref)) ?? [])]
      const fresh = wanted.filter(
        ({ hash }) => !chunks.storesOf(hash) && !this.transfers.isFetching(store, hash),
      )
      try {
        await this.transfers.fetch(store, wanted, new Sources(new Set(known)), true)
      } catch (error) {
        if (!(error instanceof NoSource)) throw error
        this.lastSources.set(keyOf(ref), await this.fetchFromAnyone(store, wanted))
      }
      if (fresh.length > 0) this.fetched.emit(ref, fresh)
    }
  }

  /** Brings one version of a file here whole, now. `key` names its branch. */
  async fetchContent(ref: Ref, content: Content, key = bodyKey({ content })): Promise<void> {
    const isHere = usableFor(this.replica, ref, key)
    await download(this.replica, content, isHere, this.fetcher(ref), () => true)
    if (await firstAbsent(this.replica, content, isHere)) throw new NoSource()
  }

  /** Brings every branch of a file here whole, now, or just the one whose key is `only`. */
  async fetchWhole(row: Row, only?: string): Promise<void> {
    const { localContent, database, objects } = this.replica
    for (const { key, version } of lackingBranches(row)) {
      if (only !== undefined && key !== only) continue
      await this.fetchContent(row, version.value.content, key)
      if (objects.get(row)) database.transact(() => localContent.hold(row, key))
    }
  }

  /**
   * Asks all peers who has the first absent chunk, fetches all it can from them, and repeats. So the chunks may come
   * from several peers. Returns the sources of the last round.
   */
  private async fetchFromAnyone(store: Store, wanted: readonly Wanted[]): Promise<DeviceId[]> {
    let sources = new Sources()
    const isAbsent = ({ hash }: Wanted): boolean => !this.replica.contents.chunks.isIn(hash, store.number)
    for (let next = wanted.find(isAbsent); next; next = wanted.find(isAbsent)) {
      const { hash } = next
      const found = (sources = new Sources())
      const asks = this.peers.in(store).map(async (peer) => {
        const { answers } = await peer.request('has', { store: store.id, hashes: [hash] })
        if (!answers[0]) throw new NoSource()
        found.devices.add(peer.device)
      })
      const attempt = (): Promise<unknown> =>
        this.transfers.fetch(store, wanted, found, true).catch(ignoreNoSource)
      // The first peer to say yes is tried at once. The slower ones are awaited only if that fails.
      await Promise.any(asks).then(attempt, () => undefined)
      if (isAbsent(next)) await Promise.allSettled(asks).then(attempt)
      if (isAbsent(next)) throw new NoSource()
    }
    return [...sources.devices]
  }

  private of(store: StoreNumber): StoreCollector {
    let collector = this.collectors.get(store)
    if (!collector) {
      collector = new StoreCollector(this.replica, this.peers, this.transfers, store, this.exchange)
      this.collectors.set(store, collector)
    }
    return collector
  }

  private takePush(store: Store, peer: Peer, records: readonly ObjectRecord[]): void {
    const ids = records
      .filter(({ type }) => type === 'body')
      .flatMap(({ object }) => {
        const row = this.replica.objects.get({ store: store.number, id: object })
        return row && isQueued(row) ? [row.id] : []
      })
      .slice(0, MAX_FILTER_OBJECTS)
    if (ids.length === 0) return
    this.of(store.number).sets.add({ device: peer.device, filter: bloomFilter(ids), count: ids.length })
    this.of(store.number).wake()
  }

  private takeSets(store: Store): void {
    const collector = this.of(store.number)
    const waiting = this.early.get(store.number) ?? new Map<Peer, SetNotice>()
    for (const [peer, { heads, filter, count, upTo }] of waiting) {
      if (!this.exchange.hasAll(store, heads) && this.exchange.isPulling(store.number)) continue
      waiting.delete(peer)
      if (this.replica.localContent.queue.length(store.number) > 0)
        collector.sets.add({ device: peer.device, filter, count })
      peer.notify({ type: 'set taken', store: store.id, upTo })
    }
    collector.wake()
  }
}

function ignoreNoSource(error: unknown): void {
  if (!(error instanceof NoSource)) throw error
}
