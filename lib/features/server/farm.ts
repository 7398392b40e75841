import { UserError } from '../../base/errors.js'
import type { Job } from '../../base/jobs.js'
import { deviceOf } from '../../members/certificates.js'
import { extendedOf } from '../../model/branches.js'
import { kindOf, type Name } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'
import { Backfill } from './backfill.js'
import { Handover } from './handover.js'
import { ReplicaCount } from './replica-count.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'feed'
  | 'copies'
  | 'stores'
  | 'history'
  | 'placement'
  | 'localContent'
  | 'entries'
  | 'log'
  | 'outbox'
  | 'grants'
  | 'author'
  | 'editor'
>

const SETTLE_MS = 300
/** Passes take about this fraction of the time, at most. */
const DUTY = 1 / 5
const STEP = 256
/** The setting is an attribute of the farm's root folder, so it reaches every server like any other change. */
const REPLICAS = 'user.bbfs.replicas' as Name

/**
 * Runs passes over a server's files. A pass queues the files assigned to this server, hands over the others, and
 * counts the files that are on too few servers.
 */
export class Farm {
  readonly replicaCount: ReplicaCount

  private readonly backfill: Backfill
  private readonly handover: Handover
  /** The epoch in which the last complete pass began. The first after a start reviews every file. */
  private reviewed = 0
  private handingOver = true
  private readonly job: Job
  private lastPassMs = 0

  constructor(
    private readonly replica: Parts,
    private readonly sync: Sync,
    private readonly garbage: GarbageCollection,
  ) {
    const purpose = 'divide the files among the servers'
    this.job = replica.jobs.add(purpose, () => this.timedPass(), { awaited: true })

    this.handover = new Handover(replica, sync.peers)
    this.backfill = new Backfill(replica, sync)
    this.replicaCount = new ReplicaCount(replica, sync)
    const signals = [
      sync.exchange.advanced,
      sync.reports.arrived,
      sync.exchange.peerOpenedStore,
      sync.peers.left,
      replica.localContent.availability.grew,
      replica.history.extended,
      replica.stores.changed,
      replica.identity.certificatesChanged,
      replica.outbox.committed,
    ]
    for (const signal of signals) signal.on(() => this.soon())
    this.soon()
  }

  get replicas(): number {
    return this.replica.placement.replicas
  }

  setReplicas(text: string): void {
    const { author, objects, database } = this.replica
    const value = /^(all|default)$/i.test(text.trim()) ? '0' : text.trim()
    if (!/^\d{1,4}$/.test(value))
      throw new UserError(`"${text}" will not do for replicas. Give a number, such as 2, or "all".`)
    database.transact(() => author.write(objects.rootFolder(), { extended: [{ name: REPLICAS, value }] }))
    this.soon()
  }

  private soon(): void {
    const { objects, placement } = this.replica
    const setting = extendedOf(objects.rootFolder().state).find(({ name }) => name === REPLICAS)
    placement.update(this.sync.peers.siblings().map(deviceOf), Number(setting?.value) || 0)
    this.job.wake(Math.max(SETTLE_MS, this.lastPassMs / DUTY))
  }

  private async timedPass(): Promise<void> {
    const { clock } = this.replica.env
    const started = clock.elapsed()
    await this.pass().finally(() => (this.lastPassMs = Math.min(60_000, clock.elapsed() - started)))
  }

  /**
   * A pass walks all files only if the placement has changed, a handover is unfinished, or some server lacks
   * something.
   */
  private async pass(): Promise<void> {
    const { objects, history, jobs } = this.replica
    const { backfill, replicaCount, handover } = this
    const { epoch } = this.replica.placement
    const placementChanged = epoch !== this.reviewed
    await backfill.fetchDue()
    const lacks = replicaCount.lacks()
    if (replicaCount.isComplete(lacks) && !placementChanged && !this.handingOver) {
      return replicaCount.record(0)
    }
    let [under, steps, open, freed] = [0, 0, false, false]
    const surplus: Row[] = []
    const handOver = async (): Promise<void> => {
      const rows = surplus.splice(0)
      const released = await handover.release(rows)
      open ||= released < rows.length
      freed ||= released > 0
    }
    for (const listed of objects.all()) {
      if (++steps % STEP === 0) await Promise.all([handOver(), jobs.pause()])
      if (jobs.stopped) return
      const row = listed.state.body && objects.get(listed)
      if (!row || kindOf(row.id) !== 'file') continue
      if (placementChanged) handover.reconsider(row)
      if (placementChanged && history.hasPast(row)) await backfill.fetch(row)
      if (handover.isSurplus(row)) surplus.push(row)
      if (row.slot && replicaCount.isUnderReplicated(objects.get(row) ?? row, lacks)) under++
    }
    await handOver()
    replicaCount.record(under)
    this.handingOver = open
    this.reviewed = epoch
    if (freed) await this.garbage.collect()
  }
}
