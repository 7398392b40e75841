/**
 * History by query. A snapshot has only a store's state, so a device that took one asks its peers for the versions
 * that this state has replaced. Any member answers, a page at a time, from the history that it keeps of that store.
 *
 * An answer is not signed by the versions' authors. So it adds only to history, and only what the state here has
 * replaced already. It gives no store the right to serve a chunk.
 */
import { encodedLength } from '../../base/codec.js'
import type { Job, Timers } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import { isPastOf } from '../../log/snapshot.js'
import { ROOT_STORE, type Store } from '../../log/stores.js'
import { enrolmentsOf, userRole, writes } from '../../members/access.js'
import { sameContent } from '../../model/content.js'
import type { StoreNumber, UserId } from '../../model/ids.js'
import { objectRecordCodec, type ObjectRecord, type VersionRecord } from '../../model/records.js'
import { MAX_HISTORY_RECORDS, type Requests } from '../../sync/messages.js'
import { PeerUnavailable, type Peer } from '../../sync/peer.js'
import type { Sync } from '../../sync/sync.js'
import { attribute } from '../../tree/attribution.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { Unlisted } from '../../tree/unlisted.js'
import type { Expiry } from './expiry.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'unlisted' | 'entries' | 'grants'>
type Query = Requests['history'][0]
type Answer = Requests['history'][1]

const PAGE_BYTES = 256 * 1024
/** A peer is dropped after so many pages that brought nothing new, so that it cannot keep a command waiting for ever. */
const MAX_FRUITLESS_PAGES = 8192
/** A peer that lacks history fetches it when it is asked, so it is asked again. */
const RETRY_MS = [2000, 10_000]
const ASK_AGAIN_MS = 10 * 60_000

export class HistoryQuery {
  /** More history is listed, or less is missing. */
  readonly listed = new Signal()
  /** The stores whose history something has needed in this run. Nothing is written, so this works on a full disk. */
  private readonly needed = new Set<StoreNumber>()
  /** Since when each peer's history was whole, when it last gave all that it had of a store. */
  private readonly given = new WeakMap<Peer, Map<string, number>>()
  private readonly timers: Timers
  private readonly job: Job
  private retries = 0

  /** `connected` resolves once the network has had its chance to find peers. */
  constructor(
    private readonly replica: Parts,
    private readonly sync: Pick<Sync, 'peers' | 'exchange'>,
    private readonly expiry: Pick<Expiry, 'expiredBefore'>,
    private readonly connected: () => Promise<void>,
  ) {
    const { peers, exchange } = sync
    this.timers = replica.jobs.timers()
    this.job = replica.jobs.add('fetch history', () => this.fetchAll(), { awaited: true })
    peers.onQuery('history', (peer, query) => this.answer(peers.requireStore(peer, query.store), query))
    replica.unlisted.changed.on(() => this.soon())
    exchange.peerOpenedStore.on((store) => this.wantedIn(store) && this.soon())
    exchange.advanced.on((store) => !this.timers.has('asked') && this.wantedIn(store) && this.soon())
  }

  /** Has these stores' history fetched as soon as a peer can give it. */
  want(stores: readonly StoreNumber[]): void {
    for (const store of stores) {
      if (this.needed.has(store) || this.replica.unlisted.in(store)?.state !== 'lazy') continue
      this.needed.add(store)
      this.soon()
    }
  }

  /** The same, and resolves once the connected devices have given what they can. */
  async fetch(stores: readonly StoreNumber[]): Promise<void> {
    this.want(stores)
    await this.connected()
    await this.job.drain()
  }

  /** The same, if any of these files has versions that are not listed. */
  fetchFor(rows: readonly Row[]): Promise<void> | undefined {
    const lacking = rows.flatMap((row) => this.replica.unlisted.storesHiding(row))
    return lacking.length > 0 ? this.fetch(lacking) : undefined
  }

  /** For `status`: a sentence on each store whose history this device has yet to get. */
  waiting(): string[] {
    const { stores, unlisted, objects } = this.replica
    return stores.all().flatMap(({ number }) => {
      if (unlisted.in(number)?.state !== 'wanted') return []
      const history = `the history of ${describe(this.replica, objects.rootFolder(number))}`
      return this.job.idle ? `Waiting for a device that has ${history}` : `Fetching ${history}`
    })
  }

  private answer(store: Store, { heads, after, before = Infinity }: Query): Answer {
    const { objects, history, unlisted } = this.replica
    if (!this.sync.exchange.hasAll(store, heads)) throw new PeerUnavailable('this device is behind')
    this.want([store.number])
    const own = unlisted.in(store.number)
    const wholeSince = Math.ceil(Math.max(0, own?.latest ?? 0, this.expiry.expiredBefore ?? 0))
    const pasts = wholeSince < before ? history.page(store.number, after, MAX_HISTORY_RECORDS) : []
    const records: ObjectRecord[] = []
    let [bytes, next]: [number, Query['after']] = [0, undefined]
    for (const { record, hearsay } of pasts) {
      const row = objects.get({ store: store.number, id: record.object })
      if (row && !hearsay && isPastOf(row.state, record)) {
        records.push(record)
        bytes += encodedLength(objectRecordCodec, record)
      }
      next = { object: record.object, part: record.type, dot: record.version.dot }
      if (bytes >= PAGE_BYTES) break
    }
    return {
      records,
      next: bytes >= PAGE_BYTES || pasts.length === MAX_HISTORY_RECORDS ? next : undefined,
      wholeSince,
      fetching: !!own && own.state !== 'expired',
    }
  }

  /** Nothing is wanted while a snapshot is still being applied. */
  private wantedIn(store: Store): Unlisted | undefined {
    const unlisted = this.replica.unlisted.in(store.number)
    if (!unlisted || (unlisted.state === 'lazy' && !this.needed.has(store.number))) return undefined
    return this.sync.exchange.hasAll(store, unlisted.heads) ? unlisted : undefined
  }

  private soon(): void {
    this.timers.cancel('retry')
    this.timers.once('asked', ASK_AGAIN_MS)
    this.retries = 0
    this.job.wake()
  }

  private async fetchAll(): Promise<void> {
    const { stores } = this.replica
    for (const store of stores.all()) {
      const rank = (peer: Peer): number => Number(this.isReliable(store, peer))
      for (const peer of this.sync.peers.in(store).sort((a, b) => rank(b) - rank(a))) {
        const unlisted = this.wantedIn(store)
        if (!unlisted) break
        await this.fetchFrom(peer, store, unlisted).catch((error: unknown) => {
          if (!(error instanceof PeerUnavailable)) throw error
        })
      }
    }
    const delay = RETRY_MS[this.retries++]
    const isOwed = (store: Store): boolean => (this.wantedIn(store)?.state ?? 'expired') !== 'expired'
    if (delay !== undefined && stores.all().some(isOwed))
      this.timers.once('retry', delay, () => this.job.wake())
  }

  private async fetchFrom(peer: Peer, store: Store, asked: Unlisted): Promise<void> {
    const { database, unlisted, stores, jobs } = this.replica
    const { certificate } = peer
    if (!certificate) return
    const hearsay = !this.isReliable(store, peer)
    const given = this.given.get(peer) ?? new Map<string, number>()
    const key = `${store.log} ${asked.since} ${hearsay}`
    const before = asked.state === 'expired' ? asked.latest : given.get(key)
    let [wholeSince, fetching, fruitless] = [0, false, 0]
    let after: Query['after']
    do {
      const page = await peer.request('history', { store: store.id, heads: asked.heads, after, before })
      if (jobs.stopped || !stores.isIntact(store)) return
      wholeSince = Math.max(wholeSince, page.wholeSince)
      fetching ||= page.fetching
      // An owner is believed about who wrote what, as in a snapshot.
      const isOwner =
        stores.roleOf(store, certificate) === 'owner' || certificate.user.id === this.replica.identity.user.id
      const records = isOwner
        ? page.records
        : attribute(this.replica, store.number, page.records, certificate)
      if (this.list(store, records, asked.since, hearsay)) this.listed.emit()
      else if (++fruitless > MAX_FRUITLESS_PAGES) return peer.drop('its history has no end')
      after = page.next
      await jobs.pause()
    } while (after)
    this.given.set(peer, given.set(key, wholeSince))
    const now = stores.isIntact(store) && !jobs.stopped ? unlisted.in(store.number) : undefined
    // If another snapshot has been taken meanwhile, the answer may lack what that one replaced.
    if (hearsay || now?.since !== asked.since || now.heads.join() !== asked.heads.join()) return
    const [latest, state] = [Math.min(now.latest, wholeSince), fetching ? now.state : 'expired'] as const
    if (latest > 0 && latest === now.latest && state === now.state) return
    database.transact(() => unlisted.set(store, latest > 0 ? { ...now, latest, state } : undefined))
    this.listed.emit()
  }

  /**
   * `restore --at` changes files by what history says. So it relies only on a peer that could change them anyway, or
   * on the Team Server of such a member or of this user.
   */
  private isReliable({ number }: Store, { certificate }: Peer): boolean {
    const { stores, identity } = this.replica
    const store = stores.get(number)
    if (!store || !certificate) return false
    const counts = (user: UserId): boolean =>
      user === identity.user.id || writes(userRole(store.access, store.id, user))
    return (
      counts(certificate.user.id) ||
      !!stores.roleOf(stores.root, certificate) ||
      enrolmentsOf(store.access).some(({ user, server }) => server === certificate.user.id && counts(user))
    )
  }

  /** Returns whether any of the records was new. */
  private list(store: Store, records: readonly ObjectRecord[], arrived: number, hearsay: boolean): boolean {
    const { objects, history, database } = this.replica
    let isNews = false
    database.transact(() => {
      for (const record of records) {
        const row = objects.get({ store: store.number, id: record.object })
        if (!row || row.local || !isPastOf(row.state, record) || history.isExpired(row)) continue
        if (!history.insert(row, { record, arrived, ...(hearsay && { hearsay }) })) continue
        isNews = true
        if (row.store === ROOT_STORE) this.takeFromShares(row, record)
      }
    })
    return isNews
  }

  /**
   * A file that moves to the user's root store takes its history along. If this device lists a version under the share
   * that the file came from, it may have the only copy, so the root store serves that too.
   */
  private takeFromShares(row: Row, record: VersionRecord): void {
    const { objects, history, grants } = this.replica
    if (record.type !== 'body') return
    const { content } = record.version.value
    for (const other of objects.inOtherStores(row))
      if (history.bodies(other).some(({ value }) => sameContent(value.content, content)))
        grants.add(row, content, other.store)
  }
}
