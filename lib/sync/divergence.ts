import type { Timers } from '../base/jobs.js'
import { countMissing, predecessorsOf } from '../log/commit.js'
import type { Report } from '../log/report.js'
import type { Store } from '../log/stores.js'
import { deviceOf, type Certificate } from '../members/certificates.js'
import type { Hash } from '../model/ids.js'
import type { Uses } from '../tree/replica.js'
import type { Exchange } from './exchange.js'
import type { Peers } from './peers.js'
import type { Reports } from './reports.js'

type Parts = Uses<'stores' | 'objects' | 'log' | 'outbox' | 'republisher'>

/** The wait doubles with each time, so that a peer whose reports lie cannot keep this device sending. */
const FIRST_WAIT_MS = 3000

/**
 * Knowledge vectors count commits, so they cannot tell the sides of a fork apart. This class goes by the heads and the
 * version in each device's report. If another device differs though there is nothing left to pull, the commits of one
 * side were dropped for a snapshot before the fork was found. This device then publishes its whole state again.
 */
export class Divergence {
  private readonly timers: Timers
  /** For each log: how often its state was published again, and its digest the last time. */
  private readonly offers = new Map<number, { readonly count: number; readonly digest: bigint }>()
  /** For each log and device, the position of the latest rival commit that the device is known to have. */
  private readonly merged = new Map<string, number>()

  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
    private readonly exchange: Exchange,
    private readonly reports: Reports,
  ) {
    this.timers = replica.jobs.timers()
    for (const signal of [
      reports.arrived,
      exchange.advanced,
      exchange.peerOpenedStore,
      replica.outbox.committed,
    ])
      signal.on((store) => this.considerSoon(store))
    replica.jobs.waitFor(() =>
      replica.stores.all().some((store) => this.timers.has(store.log) && this.isOfferDue(store)),
    )
  }

  /** The devices that are known to hold something else than this one under the same commit numbers. */
  differing(store: Store): Certificate[] {
    return this.peers.known().filter((certificate) => {
      const report = this.reports.of(store, deviceOf(certificate))
      return report && this.replica.stores.roleOf(store, certificate) && this.differs(store, report)
    })
  }

  /** Whether the report's knowledge vector may count commits that its device does not have. */
  isMisleading(store: Store, report: Report): boolean {
    return this.differs(store, report) || !this.hasBothSides(store, report)
  }

  private differs(store: Store, report: Report): boolean {
    return (
      !!report.heads?.some((head) => this.replica.log.contradicts(store, head)) ||
      this.hasOtherVersion(store, report)
    )
  }

  private hasOtherVersion(store: Store, { version, knowledge, followed = '' }: Report): boolean {
    const own = version && this.reports.settledVersion(store)
    if (!own || own === version || followed !== this.exchange.snapshots.followed(store)) return false
    const ours = this.replica.log.knowledge(store)
    return countMissing(ours, knowledge) + countMissing(knowledge, ours) === 0
  }

  /** Whether the report's heads follow every commit here whose number was used twice. */
  private hasBothSides(store: Store, { device, heads = [] }: Report): boolean {
    const { log } = this.replica
    const wanted = new Set(log.forkPositions(store))
    const positions = [...wanted].sort((a, b) => a - b)
    const [first, last = 0] = [positions[0] ?? 0, positions.at(-1)]
    if ((this.merged.get(store.log + device) ?? 0) >= last) return true
    const reached = new Set<Hash>(heads)
    for (let position = log.length(store); position >= first; position--) {
      const commit = log.at(store, position)
      if (commit && !reached.has(commit.id)) continue
      wanted.delete(position)
      for (const parent of commit ? predecessorsOf(commit) : []) reached.add(parent)
    }
    if (wanted.size === 0) this.merged.set(store.log + device, last)
    return wanted.size === 0
  }

  private considerSoon({ number, log }: Store): void {
    if (this.peers.connected().length === 0) return
    this.timers.once(log, FIRST_WAIT_MS * 2 ** (this.offers.get(log)?.count ?? 0), () => {
      const { stores, objects, republisher, database } = this.replica
      const store = stores.get(number)
      if (!store || !this.isOfferDue(store)) return
      database.transact(() => republisher.offerAgain(store))
      this.offers.set(log, { count: (this.offers.get(log)?.count ?? 0) + 1, digest: objects.digest(number) })
    })
  }

  private isOfferDue(store: Store): boolean {
    const { stores, objects } = this.replica
    if (!stores.mayWrite(store.number) || this.exchange.isPulling(store.number)) return false
    if (this.offers.get(store.log)?.digest === objects.digest(store.number)) return false
    return this.peers.in(store).some(({ device }) => {
      const report = this.reports.of(store, device)
      return report && this.hasOtherVersion(store, report) && this.exchange.hasAll(store, report.heads ?? [])
    })
  }
}
