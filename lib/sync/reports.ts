import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import { must } from '../base/assert.js'
import { codeOf, isShortage, ProtocolError } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Table } from '../db/database.js'
import { MAX_PARENTS } from '../log/commit.js'
import type { Identity } from '../log/identity.js'
import { labelTime } from '../log/context.js'
import {
  isSignedBy,
  MAX_REPORTED,
  readReport,
  signReport,
  type PresenceChoice,
  type Report,
  type SignedReport,
} from '../log/report.js'
import type { Store } from '../log/stores.js'
import { ROOT, type DeviceId, type StoreId, type StoreNumber } from '../model/ids.js'
import type { Uses } from '../tree/replica.js'
import type { Exchange } from './exchange.js'
import { DEVICE_TAG_DIGITS, MAX_TAGS } from './messages.js'
import type { Peer } from './peer.js'
import type { Peers } from './peers.js'

type Parts = Uses<
  'identity' | 'objects' | 'feed' | 'stores' | 'localContent' | 'log' | 'outbox' | 'republisher' | 'version'
>

const GATHER_MS = 500
const RETRY_MS = 2000
/** Reports wait while a link has this much to send, or a flood of them would get it dropped. */
const BACKLOG_BYTES = 4 * 1024 * 1024
/** The cache counts reports by their encoded size. Decoded, they take several times as much. */
const CACHED_BYTES = 4 * 1024 * 1024
/** The room in each store for reports of devices whose certificates are unknown, which any member can make up. */
export const MAX_UNKNOWN_BYTES = 8 * 1024 * 1024

const tagOf = (device: DeviceId): string => device.slice(0, DEVICE_TAG_DIGITS)

/**
 * A report is a device's signed statement of which commits it has of one store, and which content it lacks. Peers
 * pass on each other's latest reports, so sync status needs no server and covers devices that are not connected.
 */
export class Reports {
  readonly arrived = new Signal<[Store]>()
  private readonly stored: ReportStore
  /** The revision of each device's report that a peer has, by store and tag. Empty until it has said. */
  private readonly theirs = new WeakMap<Peer, Map<StoreNumber, Map<string, number>>>()
  private readonly timers: Timers

  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
    private readonly exchange: Exchange,
  ) {
    this.stored = new ReportStore(replica.database, replica.identity)
    this.timers = replica.jobs.timers()
    const { outbox, localContent, identity } = replica
    for (const signal of [
      exchange.advanced,
      outbox.committed,
      localContent.availability.grew,
      localContent.queue.grew,
      identity.certificatesChanged,
    ]) {
      signal.on(() => this.soon())
    }
    replica.feed.on((before, after) => before?.presence !== after?.presence && this.soon())
    exchange.peerOpenedStore.on((store, peer) => this.ask(store, peer))
    peers.onStoreNotice('reports', (peer, store, { have }) => {
      const known = this.theirs.get(peer) ?? new Map<StoreNumber, Map<string, number>>()
      const revisions = new Map(have.map(({ tag, revision }) => [tag, revision]))
      this.theirs.set(peer, known.set(store.number, revisions))
      this.flush()
    })
    peers.onNotice('report', (peer, { report, sentTo }) => this.take(peer, report, sentTo))
  }

  of(store: Store, device: DeviceId): Report | undefined {
    return this.stored.get(store.id, device)
  }

  revisionsIn(store: Store): ReadonlyMap<DeviceId, { readonly revision: number }> {
    return this.stored.summariesIn(store.id)
  }

  /** What this device's report on a store would say now. */
  current(store: Store): Omit<Report, 'revision' | 'time'> {
    const { localContent, objects, log, identity } = this.replica
    const inherited = localContent.presenceOf(objects.rootFolder(store.number))
    const chosen = (['pinned', 'on-demand', 'expelled'] as const).flatMap((presence) =>
      objects
        .chosenAs(presence)
        .flatMap((row): PresenceChoice[] => (row.store === store.number ? [{ id: row.id, presence }] : [])),
    )
    return {
      store: store.id,
      device: identity.device,
      knowledge: log.knowledge(store),
      missingCount: localContent.queue.length(store.number),
      missing: localContent.queue.after(store.number, 0, MAX_REPORTED).map(({ id }) => id),
      choices: [{ id: ROOT, presence: inherited }, ...chosen].slice(0, MAX_REPORTED),
      heads: log.heads(store).slice(0, MAX_PARENTS),
      version: this.settledVersion(store),
      followed: this.exchange.snapshots.followed(store),
    }
  }

  /** The store's version if its state is just what its commits give, and otherwise ''. */
  settledVersion(store: Store): string {
    const { outbox, republisher, stores } = this.replica
    const isSettled =
      stores.isIntact(store) &&
      !this.exchange.snapshots.isRewriting(store) &&
      outbox.isEmpty(store.number) &&
      !republisher.isWriting(store)
    return isSettled ? this.replica.version(store) : ''
  }

  /** Brings this device's reports up to date, and gives each peer all that it lacks. */
  flush(): void {
    const { stores, localContent, env } = this.replica
    this.timers.cancel('flush')
    try {
      for (const store of stores.all()) {
        const peers = this.peers.in(store).filter((peer) => this.theirs.get(peer)?.has(store.number))
        if (peers.length === 0) continue
        // After a folder is pinned or admitted, its files join the queue gradually. A report now would omit some.
        if (localContent.reviewer.idle) this.renew(store, peers)
        else this.soon()
        for (const [device, { revision }] of this.stored.summariesIn(store.id))
          this.offer(store, device, revision, peers)
      }
    } catch (error) {
      if (isShortage(error)) this.soon()
      else if (codeOf(error) !== 'ENOSPC') env.log.warn('cannot report on this device', error)
    }
  }

  private soon(): void {
    if (!this.timers.has('flush') && this.peers.connected().length > 0)
      this.timers.once('flush', GATHER_MS, () => this.flush())
  }

  /** Tells a peer which reports are here, so that it sends the newer ones. */
  private ask(store: Store, peer: Peer): void {
    const have = [...this.stored.summariesIn(store.id)].map(([device, { revision }]) => ({
      tag: tagOf(device),
      revision,
    }))
    peer.notify({ type: 'reports', store: store.id, have: have.slice(0, MAX_TAGS) })
  }

  private noteHeld(peer: Peer, store: Store, device: DeviceId, revision: number): void {
    this.theirs.get(peer)?.get(store.number)?.set(tagOf(device), revision)
  }

  private revisionAt(peer: Peer, store: Store, device: DeviceId): number {
    return this.theirs.get(peer)?.get(store.number)?.get(tagOf(device)) ?? 0
  }

  /** Signs a new report if needed. After a restore from backup, a peer may remember a higher revision to go on from. */
  private renew(store: Store, peers: Peer[]): void {
    const { identity } = this.replica
    const [old, now] = [this.of(store, identity.device), this.current(store)]
    const highest = Math.max(...peers.map((peer) => this.revisionAt(peer, store, identity.device)))
    if (
      old &&
      old.revision >= highest &&
      isDeepStrictEqual(old, { ...now, revision: old.revision, time: old.time })
    )
      return
    const time = labelTime(this.replica)
    const report = { ...now, time, revision: Math.max(old?.revision ?? 0, Math.min(highest, 2 ** 51)) + 1 }
    this.stored.put(report, signReport(identity.keys, report))
  }

  private offer(store: Store, device: DeviceId, revision: number, peers: Peer[]): void {
    if (!this.replica.identity.certificateOf(device)) return
    const behind = peers.filter(
      (peer) => peer.device !== device && this.revisionAt(peer, store, device) < revision,
    )
    const sentTo = peers.map((peer) => tagOf(peer.device)).slice(0, MAX_TAGS)
    for (const peer of behind) {
      if (peer.link.backlogBytes > BACKLOG_BYTES) this.soon()
      else {
        this.noteHeld(peer, store, device, revision)
        const report = must(this.stored.signed(store.id, device), 'a listed report is stored')
        peer.notify({ type: 'report', report, sentTo })
      }
    }
  }

  private take(from: Peer, signed: SignedReport, sentTo: readonly string[]): void {
    const { identity, stores } = this.replica
    const report = readReport(signed)
    const { device, revision } = report
    const store = this.peers.storeFor(from, report.store)
    if (!store || device === identity.device) return
    if (revision <= (this.stored.summariesIn(store.id).get(device)?.revision ?? 0)) return
    if (!isSignedBy(device, signed)) throw new ProtocolError('a report does not match its signature')
    const certificate = identity.certificateOf(device)
    // The certificate of a device met only through others may come just after its report.
    const allowed = certificate
      ? stores.mayRead(store, certificate)
      : this.stored.hasRoomForUnknown(report, signed.bytes.length)
    if (!allowed) return
    try {
      this.stored.put(report, { ...signed, bytes: Buffer.from(signed.bytes) })
    } catch (error) {
      // Status goes by the older report while the disk is full, or until a shortage has passed.
      if (isShortage(error)) this.timers.once(store.id + from.device, RETRY_MS, () => this.ask(store, from))
      return
    }
    for (const peer of this.peers.in(store))
      if (peer === from || sentTo.includes(tagOf(peer.device))) this.noteHeld(peer, store, device, revision)
    this.arrived.emit(store)
    this.soon()
  }
}

interface Summary {
  readonly revision: number
  readonly bytes: number
}

/** Keeps each device's latest report on each store. Only a summary of each stays in memory. */
export class ReportStore {
  private readonly table: Table<SignedReport>
  private readonly decoded = new LRUCache<string, Report>({ maxSize: CACHED_BYTES })
  private readonly summaries = new Map<StoreId, Map<DeviceId, Summary>>()

  constructor(
    private readonly database: Database,
    private readonly identity: Identity,
  ) {
    this.table = database.table('reports')
  }

  signed(store: StoreId, device: DeviceId): SignedReport | undefined {
    return this.table.get(store + device)
  }

  get(store: StoreId, device: DeviceId): Report | undefined {
    const cached = this.decoded.get(store + device)
    if (cached) return cached
    const signed = this.signed(store, device)
    if (!signed) return undefined
    const report = readReport(signed)
    this.decoded.set(store + device, report, { size: signed.bytes.length })
    return report
  }

  /** Whether a report of this size may be kept, though its device's certificate is unknown. */
  hasRoomForUnknown({ store, device }: Report, bytes: number): boolean {
    const others = [...this.summariesIn(store)].filter(
      ([id]) => id !== device && !this.identity.certificateOf(id),
    )
    const taken = others.reduce((sum, [, summary]) => sum + summary.bytes, 0)
    return others.length < MAX_TAGS && taken + bytes <= MAX_UNKNOWN_BYTES
  }

  put(report: Report, signed: SignedReport): void {
    const { store, device, revision } = report
    this.database.transact(() => this.table.put(store + device, signed))
    this.summariesIn(store).set(device, { revision, bytes: signed.bytes.length })
    this.decoded.set(store + device, report, { size: signed.bytes.length })
  }

  summariesIn(store: StoreId): Map<DeviceId, Summary> {
    let summaries = this.summaries.get(store)
    if (summaries) return summaries
    summaries = new Map()
    for (const [, signed] of scan(this.table, store, undefined, 1)) {
      const { device, revision } = readReport(signed)
      summaries.set(device, { revision, bytes: signed.bytes.length })
    }
    this.summaries.set(store, summaries)
    return summaries
  }
}
