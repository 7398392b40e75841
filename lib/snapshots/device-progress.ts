import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import { countMissing, readCommit, type KnowledgeVector } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import type { Store } from '../log/stores.js'
import { deviceOf } from '../members/certificates.js'
import type { DeviceId } from '../model/ids.js'
import type { Sync } from '../sync/sync.js'
import type { Uses } from '../tree/replica.js'

/** How much of this device's log another device has, as positions in that log. */
export interface Progress {
  /** The device has every commit up to here. */
  readonly hasUpTo: number
  /** The device is not known to have any commit after this one. */
  readonly mayHaveUpTo: number
  /** The revision of the report that says so. */
  readonly revision: number
  /** How many expired objects the snapshot at that position has kept for the device's sake. */
  readonly heldBack?: { readonly objects: number; readonly position: number }
}

const UNKNOWN: Progress = { hasUpTo: 0, mayHaveUpTo: 0, revision: 0 }
const GATHER_MS = 100

/**
 * Follows the other devices' reports, to tell which deletions each has yet to hear of. Commits are dropped, so a report
 * is turned into positions when it arrives. A wrong answer costs space or brings a deleted file back, and loses nothing.
 */
export class DeviceProgress {
  /** Inside the transaction: a device has caught up or been removed, so these many objects may now be forgotten. */
  readonly released = new Signal<[Store, number]>()
  private readonly table: Table<Progress>
  private readonly job: Job
  /** Whether a report names commits that are not here yet. It is noted once they are. */
  private isBehind = false

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log'>,
    private readonly sync: Pick<Sync, 'peers' | 'exchange' | 'reports'>,
  ) {
    const { database, jobs, stores } = replica
    this.table = database.table("devices' progress")
    const gone: [Store, DeviceId, number][] = []
    this.job = jobs.addResumable('note what other devices have', () => {
      for (const [store, device, mayHaveUpTo] of gone.splice(0))
        this.put(store, device, { ...this.get(store, device), mayHaveUpTo })
      this.update()
      return false
    })
    for (const signal of [sync.reports.arrived, stores.changed]) signal.on(() => this.job.wake(GATHER_MS))
    sync.exchange.advanced.on(() => this.isBehind && this.job.wake(GATHER_MS))
    // A laptop's lid may close between the last commit that it took and its report on that.
    sync.peers.left.on((peer) => {
      for (const store of stores.all())
        if (this.isMember(store, peer.device)) gone.push([store, peer.device, replica.log.length(store)])
      this.job.wake()
    })
  }

  /**
   * A device whose latest report has yet to be noted may have anything. One that has never reported may have what is
   * older than the log's positions, such as the objects of an upgraded home.
   */
  in(store: Store): Map<DeviceId, Progress> {
    const devices = this.replica.identity.others().filter(({ dormant }) => !dormant)
    const all = new Map(devices.map((certificate) => [deviceOf(certificate), UNKNOWN]))
    for (const [device, { revision }] of this.sync.reports.revisionsIn(store))
      all.set(device, { ...UNKNOWN, mayHaveUpTo: Infinity, revision })
    for (const [key, progress] of scan(this.table, storeKey(store.log))) {
      const device = key.slice(4) as DeviceId
      const isLatest = progress.revision >= (all.get(device)?.revision ?? 0)
      all.set(device, isLatest ? progress : { ...progress, mayHaveUpTo: Infinity })
    }
    return new Map([...all].filter(([device]) => this.isMember(store, device)))
  }

  noteHeldBack(store: Store, counts: ReadonlyMap<DeviceId, number>, position: number): void {
    if (counts.size === 0) return
    this.replica.database.transact(() => {
      for (const [device, objects] of counts)
        this.put(store, device, { ...this.get(store, device), heldBack: { objects, position } })
    })
    this.job.wake()
  }

  private update(): void {
    const { stores, log } = this.replica
    const { reports } = this.sync
    const live = new Map(stores.all().map((store) => [storeKey(store.log), store]))
    this.isBehind = false
    for (const store of live.values()) {
      for (const [device, { revision }] of reports.revisionsIn(store)) {
        const old = this.get(store, device)
        const report = old.revision < revision && this.isMember(store, device) && reports.of(store, device)
        if (!report) continue
        if (countMissing(report.knowledge, log.knowledge(store)) > 0) {
          this.isBehind = true
          continue
        }
        const hasUpTo = this.lastCovered(store, report.knowledge)
        this.put(store, device, { ...old, hasUpTo, mayHaveUpTo: log.length(store), revision })
      }
    }
    for (const [key, { heldBack, ...progress }] of scan(this.table)) {
      const store = live.get(key.slice(0, 4))
      const isMember = !!store && this.isMember(store, key.slice(4) as DeviceId)
      if (!isMember) this.table.delete(key)
      if (!store || !heldBack || (isMember && progress.hasUpTo < heldBack.position)) continue
      if (isMember) this.table.put(key, progress)
      this.released.emit(store, heldBack.objects)
    }
  }

  private lastCovered(store: Store, knowledge: KnowledgeVector): number {
    const { log } = this.replica
    if (countMissing(log.knowledge(store), knowledge) === 0) return log.length(store)
    const [first] = log.above(store, knowledge)
    return first ? log.positionOf(store, readCommit(first)) - 1 : 0
  }

  private isMember(store: Store, device: DeviceId): boolean {
    const { identity, stores } = this.replica
    const certificate = device !== identity.device && identity.certificateOf(device)
    return !!certificate && stores.isMember(store, certificate)
  }

  private get(store: Store, device: DeviceId): Progress {
    return this.table.get(storeKey(store.log) + device) ?? UNKNOWN
  }

  private put(store: Store, device: DeviceId, progress: Progress): void {
    this.table.put(storeKey(store.log) + device, progress)
  }
}
