import { count } from '../../base/count.js'
import type { Table } from '../../db/database.js'
import { deviceOf } from '../../members/certificates.js'
import type { DeviceId } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import { lackingBranches, type Row } from '../../tree/rows.js'
import type { SyncStatus } from './sync-status.js'

const SAMPLE = 1000
const [MINUTE, HOUR, DAY] = [60_000, 3600_000, 86_400_000]

/** Puts into words what is not in sync, and why. */
export class Waiting {
  private readonly seen: Table<number>

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'localContent'>,
    private readonly sync: Sync,
    private readonly status: SyncStatus,
  ) {
    this.seen = replica.database.table('last seen')
    sync.exchange.peerOpenedStore.on((_, peer) => this.noteSeen(peer.device))
    sync.peers.left.on((peer) => this.noteSeen(peer.device))
  }

  /** When a device was last connected to this one, or last made a report that reached this one by way of others. */
  lastSeen(device: DeviceId): number | undefined {
    const { stores, env } = this.replica
    const now = env.clock.now()
    if (this.sync.peers.get(device)) return now
    const reported = stores.all().flatMap((store) => this.sync.reports.of(store, device)?.time ?? [])
    const times = [this.seen.get(device) ?? 0, ...reported].filter((time) => time > 0 && time <= now)
    return times.length > 0 ? Math.max(...times) : undefined
  }

  sentences(): string[] {
    const { objects } = this.replica
    const missing = this.missing()
    if (missing.length > 0) return missing
    const behind = new Set(
      this.status.of(objects.rootFolder()).devices.flatMap(({ name, inSync }) => (inSync ? [] : name)),
    )
    return this.sync.peers
      .known()
      .filter(({ name }) => behind.has(name))
      .map((certificate) =>
        this.sync.peers.get(deviceOf(certificate))
          ? `${certificate.name} is catching up`
          : `${certificate.name} does not have the latest changes, ${this.whenSeen(deviceOf(certificate))}`,
      )
  }

  /**
   * The files that this device wants and that no device seems to have: those that are connected have been asked, and
   * the others have reported that they lack them too. A device that was away can bring back such a file by moving
   * it after its content has expired from the trash.
   */
  unavailable(): Row[] {
    const { stores, localContent, objects } = this.replica
    const { collector, peers, reports } = this.sync
    if (collector.busy) return []
    return stores.all().flatMap((store) => {
      const lackedByAbsent = peers
        .known()
        .filter((certificate) => stores.roleOf(store, certificate) && !peers.get(deviceOf(certificate)))
        .map((certificate) => new Set(reports.of(store, deviceOf(certificate))?.missing))
      return localContent.queue
        .after(store.number, 0, SAMPLE)
        .filter(({ id }) => lackedByAbsent.every((lacked) => lacked.has(id)))
        .flatMap(({ id }) => objects.get({ store: store.number, id }) ?? [])
    })
  }

  private noteSeen(device: DeviceId): void {
    const { database, env, identity } = this.replica
    try {
      if (identity.certificateOf(device)) database.transact(() => this.seen.put(device, env.clock.now()))
    } catch {
      // The time is only shown in status, so a full disk is no reason to fail.
    }
  }

  /** Says whose files this device still lacks. In a long queue, the counts are estimated from a sample. */
  private missing(): string[] {
    const { stores, localContent, objects, identity } = this.replica
    const byAuthor = new Map<DeviceId, number>()
    for (const { number } of stores.all()) {
      const sample = localContent.queue.after(number, 0, SAMPLE)
      for (const { id } of sample) {
        const row = objects.get({ store: number, id })
        const author = row && lackingBranches(row)[0]?.version.device
        if (author)
          byAuthor.set(
            author,
            (byAuthor.get(author) ?? 0) + localContent.queue.length(number) / sample.length,
          )
      }
    }
    const fetching = this.sync.collector.busy
    return [...byAuthor].map(([device, estimate]) => {
      const files = Math.round(estimate)
      const are = `${count(files, 'file')} ${files === 1 ? 'is' : 'are'}`
      if (fetching) return `${are} on the way from ${identity.nameOf(device)}`
      if (device === identity.device || this.sync.peers.get(device)) return `${are} on no connected device`
      return `${are} only on ${identity.nameOf(device)}, ${this.whenSeen(device)}`
    })
  }

  private whenSeen(device: DeviceId): string {
    const time = this.lastSeen(device)
    if (time === undefined) return 'never seen'
    const age = this.replica.env.clock.now() - time
    if (age < MINUTE) return 'last seen a moment ago'
    if (age < HOUR) return `last seen ${count(Math.floor(age / MINUTE), 'minute')} ago`
    if (age < DAY) return `last seen ${count(Math.floor(age / HOUR), 'hour')} ago`
    const style = age < 6 * DAY ? ({ weekday: 'long' } as const) : ({ dateStyle: 'long' } as const)
    return `last seen ${new Date(time).toLocaleDateString('en-GB', style)}`
  }
}
