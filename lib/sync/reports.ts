import { isDeepStrictEqual } from 'node:util'
import { ProtocolError } from '../model/errors.js'
import { ROOT, type DeviceId, type StoreNumber } from '../model/ids.js'
import {
  isSignedBy,
  MAX_REPORTED,
  readReport,
  signReport,
  type Mark,
  type Report,
  type SignedReport,
} from '../model/report.js'
import { labelTime } from '../replica/outbox.js'
import type { Replica } from '../replica/replica.js'
import { Signal } from '../replica/signal.js'
import type { Store } from '../replica/stores.js'
import { Timers } from '../replica/timers.js'
import { scan, type Table } from '../storage/database.js'
import type { Exchange } from './exchange.js'
import { DEVICE_TAG_DIGITS, MAX_TAGS } from './messages.js'
import type { Peer } from './peer.js'
import type { Peers } from './peers.js'

const GATHER_MS = 500

const tagOf = (device: DeviceId): string => device.slice(0, DEVICE_TAG_DIGITS)

/** Spreads each device's latest report on each store, so that sync status needs no server and outlasts a link. */
export class Reports {
  readonly arrived = new Signal<[Store]>()
  private readonly table: Table<SignedReport>
  private readonly decoded = new Map<string, Report | undefined>()
  /** The revision of each device's report that a peer has, by store and tag. Empty until it has said. */
  private readonly theirs = new WeakMap<Peer, Map<StoreNumber, Map<string, number>>>()
  private readonly timers: Timers

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
    exchange: Exchange,
  ) {
    this.table = replica.database.table('reports')
    this.timers = new Timers(replica.env.clock)
    const { outbox, holdings } = replica
    for (const signal of [
      exchange.advanced,
      outbox.committed,
      holdings.gained,
      holdings.wanted,
      holdings.chose,
    ]) {
      signal.on(() => this.soon())
    }
    exchange.spoke.on((store, peer) => {
      const have = this.all(store).map(({ device, revision }) => ({ tag: tagOf(device), revision }))
      peer.notify({ type: 'reports', store: store.id, have: have.slice(0, MAX_TAGS) })
    })
    peers.onNotice('reports', (peer, { store: id, have }) => {
      const store = peers.storeFor(peer, id)
      if (!store) return
      const known = this.theirs.get(peer) ?? new Map<StoreNumber, Map<string, number>>()
      this.theirs.set(
        peer,
        known.set(store.number, new Map(have.map(({ tag, revision }) => [tag, revision]))),
      )
      this.flush()
    })
    peers.onNotice('report', (peer, { report, sentTo }) => this.take(peer, report, sentTo))
  }

  of(store: Store, device: DeviceId): Report | undefined {
    const key = store.id + device
    if (!this.decoded.has(key)) {
      const signed = this.table.get(key)
      this.decoded.set(key, signed && readReport(signed))
    }
    return this.decoded.get(key)
  }

  /** This device's copy as it is now. */
  current(store: Store): Omit<Report, 'revision' | 'time'> {
    const { holdings, objects, log, identity } = this.replica
    const inherited = holdings.presenceOf(objects.rootFolder(store.number))
    const chosen = (['pinned', 'on-demand', 'expelled'] as const).flatMap((presence) =>
      holdings
        .marked(presence)
        .flatMap((row): Mark[] => (row.store === store.number ? [{ id: row.id, presence }] : [])),
    )
    return {
      store: store.id,
      device: identity.device,
      knowledge: log.knowledge(store),
      missingCount: holdings.queueLength(store.number),
      missing: holdings.queuedAfter(store.number, 0, MAX_REPORTED).map(({ id }) => id),
      marks: [{ id: ROOT, presence: inherited }, ...chosen].slice(0, MAX_REPORTED),
    }
  }

  /** Brings this device's reports up to date, and gives each peer all that it lacks. */
  flush(): void {
    const { stores, holdings, env } = this.replica
    this.timers.cancel('flush')
    try {
      for (const store of stores.all()) {
        const peers = this.peers.in(store).filter((peer) => this.theirs.get(peer)?.has(store.number))
        if (peers.length === 0) continue
        // Until a review is over, the queue lacks files that were just admitted.
        if (holdings.reviewer.idle) this.renew(store, peers)
        else this.soon()
        for (const report of this.all(store)) this.offer(store, report, peers)
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOSPC')
        env.log.warn('cannot report on this device', error)
    }
  }

  stop(): void {
    this.timers.stop()
  }

  private soon(): void {
    if (!this.timers.has('flush') && this.peers.connected().length > 0)
      this.timers.once('flush', GATHER_MS, () => this.flush())
  }

  private all(store: Store): Report[] {
    const devices = [...scan(this.table, store.id)].map(([key]) => key.slice(store.id.length) as DeviceId)
    return devices.flatMap((device) => this.of(store, device) ?? [])
  }

  private revisionAt(peer: Peer, store: Store, device: DeviceId): number {
    return this.theirs.get(peer)?.get(store.number)?.get(tagOf(device)) ?? 0
  }

  /** A device that was restored from a backup goes on from the highest revision that any peer remembers. */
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
    this.keep(report, signReport(identity.keys, report))
  }

  private offer(store: Store, { device, revision }: Report, peers: Peer[]): void {
    const behind = peers.filter(
      (peer) => peer.device !== device && this.revisionAt(peer, store, device) < revision,
    )
    const sentTo = peers.map((peer) => tagOf(peer.device)).slice(0, MAX_TAGS)
    for (const peer of behind) {
      this.theirs.get(peer)?.get(store.number)?.set(tagOf(device), revision)
      peer.notify({ type: 'report', report: this.table.get(store.id + device) as SignedReport, sentTo })
    }
  }

  private take(from: Peer, signed: SignedReport, sentTo: readonly string[]): void {
    const { identity, stores } = this.replica
    const report = readReport(signed)
    const { device, revision } = report
    const store = this.peers.storeFor(from, report.store)
    if (!store || device === identity.device || revision <= (this.of(store, device)?.revision ?? 0)) return
    if (!isSignedBy(device, signed)) throw new ProtocolError('a report does not match its signature')
    const card = identity.cardOf(device)
    // The card of a device met only through others may come just after its report.
    if (card ? !stores.mayRead(store, card) : this.all(store).length >= MAX_TAGS) return
    for (const peer of this.peers.in(store)) {
      if (peer === from || sentTo.includes(tagOf(peer.device)))
        this.theirs.get(peer)?.get(store.number)?.set(tagOf(device), revision)
    }
    try {
      this.keep(report, { ...signed, bytes: Buffer.from(signed.bytes) })
    } catch {
      // The disk is full. Status goes by the older report meanwhile.
      return
    }
    this.arrived.emit(store)
    this.soon()
  }

  private keep(report: Report, signed: SignedReport): void {
    const key = report.store + report.device
    this.replica.database.transact(() => this.table.put(key, signed))
    this.decoded.set(key, report)
  }
}
