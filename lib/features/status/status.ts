import { count } from '../../base/count.js'
import { sleep } from '../../base/environment.js'
import type { Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { hasArrived, hasLeft, isClearing, ROOT_STORE } from '../../log/stores.js'
import { deviceOf } from '../../members/certificates.js'
import { formatUuid, isoTime, pathText, ROOT, type DeviceId, type Path } from '../../model/ids.js'
import { authorOf } from '../../model/register.js'
import type { Sync } from '../../sync/sync.js'
import { describe, locate } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { inConflict, lackingBranches, type Row } from '../../tree/rows.js'
import { objectsAt } from '../history/past.js'
import { REMOVED } from '../sharing/linking.js'
import type { DeviceInfo, DeviceStatus, PathStatus } from './results.js'
import type { SyncStatus } from './sync-status.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'localContent' | 'entries' | 'version'>

const PROBE_MS = 1000
const SAMPLE = 1000
const [MINUTE, HOUR, DAY] = [60_000, 3600_000, 86_400_000]

/** What other parts of the device have to report. */
export interface StatusSources {
  readonly mountpoint: string | null
  isPaused(): boolean
  damagedFiles(): Row[]
  /** Sentences on what is yet to arrive, besides current files. */
  waiting(): string[]
  /** Sentences on what needs the user's attention. */
  problems(): string[]
}

/** Reports on the device, its peers, and single paths. */
export class Status {
  private readonly seen: Table<number>

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly syncStatus: SyncStatus,
    private readonly sources: StatusSources,
  ) {
    this.seen = replica.database.table('last seen')
    sync.exchange.peerOpenedStore.on((_, peer) => this.noteSeen(peer.device))
    sync.peers.left.on((peer) => this.noteSeen(peer.device))
  }

  /** The value of the extended attribute `user.bbfs.<name>`. */
  attribute(row: Row, name: string): string | undefined {
    if (name === 'status') return this.syncStatus.of(row).sync
    if (name === 'presence') return this.replica.localContent.presenceOf(row)
    return name === 'conflict' ? String(inConflict(row)) : undefined
  }

  ofDevice(): DeviceStatus {
    const { identity, stores, objects, localContent, contents } = this.replica
    const { peers } = this.sync
    return {
      pid: process.pid,
      mountpoint: this.sources.mountpoint,
      paused: this.sources.isPaused(),
      device: { id: identity.device, name: identity.certificate.name },
      user: { id: identity.user.id, name: identity.user.name },
      peers: peers.known().map((certificate) => {
        const peer = peers.get(deviceOf(certificate))
        const seen = this.lastSeen(deviceOf(certificate))
        return {
          id: deviceOf(certificate),
          name: certificate.name,
          user: certificate.user.name,
          lastSeen: seen === undefined ? null : isoTime(seen),
          connected: !!peer,
          transport: peer?.link.transport ?? null,
        }
      }),
      stores: stores
        .all()
        .filter(({ number }) => number === ROOT_STORE || objects.outer(objects.rootFolder(number)).slot)
        .map((store) => ({
          id: store.id,
          path: describe(this.replica, objects.rootFolder(store.number)),
          role: stores.ownRole(store.number) ?? 'none',
          version: this.replica.version(store),
          missingFiles: localContent.queue.length(store.number),
        })),
      storage: { contentBytes: contents.usage().contentBytes },
      traffic: { ...peers.traffic },
      conflicts: [...objects.conflicted()].length,
      sync: this.syncStatus.of(objects.rootFolder()).sync,
      waiting: [...this.waiting(), ...this.sources.waiting()],
      unavailable: this.unavailable()
        .map((row) => describe(this.replica, row))
        .sort(),
      problems: this.problems(),
    }
  }

  devices(): DeviceInfo[] {
    const { identity } = this.replica
    const { peers } = this.sync
    return [identity.certificate, ...peers.siblings()].map((certificate) => {
      const [id, self] = [deviceOf(certificate), deviceOf(certificate) === identity.device]
      return { id, name: certificate.name, connected: self || !!peers.get(id), self }
    })
  }

  async ofPath(path: Path): Promise<PathStatus> {
    const { stores, localContent, objects, env } = this.replica
    await this.vfs.catchUp()
    // A probe makes a peer send its latest report. A peer that is slow to answer is judged by its last one.
    const probes = this.sync.peers.connected().map((peer) => peer.request('probe', {}).catch(() => undefined))
    await Promise.race([Promise.all(probes), sleep(env.clock, PROBE_MS)])
    await this.syncStatus.index.drain()
    const found = objectsAt(this.replica, path)[0] ?? locate(this.replica, path).row
    const row = objects.inner(found)
    const store = stores.latest({ number: row.store })
    return {
      path: pathText(path),
      id: formatUuid((row.id === ROOT && store.access.founding?.folder) || row.id),
      store: store.id,
      presence: localContent.presenceOf(row),
      conflict: inConflict(row),
      localOnly: !!row.local,
      deleted: path.length > 0 && !found.slot,
      damaged: this.sources.damagedFiles().some((file) => objects.isWithin(file, row)),
      unavailable: this.unavailable().some((file) => objects.isWithin(file, row)),
      ...this.syncStatus.of(row),
    }
  }

  private problems(): string[] {
    const { exchange, collector, peers } = this.sync
    const unpublished = [...this.vfs.publisher.problems].map(([node, cause]) => {
      const row = this.vfs.nodes.rowOf(node)
      const file = row ? describe(this.replica, row) : pathText(node.edit?.name ? [node.edit.name] : [])
      return `Changes to ${file} are saved here but not published: ${cause}`
    })
    const { stores, objects, identity } = this.replica
    const removals = stores.all().flatMap((store) => {
      const { number, dismissedBy } = store
      if (number === ROOT_STORE) return dismissedBy ? REMOVED : []
      if (hasLeft(store) || !hasArrived(store) || isClearing(store) || stores.ownRole(number)) return []
      const by = dismissedBy ? `, according to the device ${identity.nameOf(dismissedBy)}` : ''
      const path = describe(this.replica, objects.rootFolder(number))
      return `You are no longer a member of "${path}"${by}. It stays here, read-only, until you run \`bbfs leave\` on it.`
    })
    const forks = stores.all().flatMap((store) =>
      this.sync.divergence.differing(store).map((other) => {
        const hasViewer = [stores.ownRole(store.number), stores.roleOf(store, other)].includes('viewer')
        const path = describe(this.replica, objects.rootFolder(store.number))
        return (
          `This device and ${other.name} hold different changes to "${path}", as happens after a device is restored from a ` +
          'copy. They will merge once each has been connected to a device that may edit the folder.' +
          (hasViewer
            ? ' If they do not, the viewer has changes by a former editor that the others refuse. That ends if an owner removes the viewer, who leaves and is invited again.'
            : '')
        )
      }),
    )
    const all = [
      ...removals,
      ...forks,
      ...this.replica.jobs.problems,
      exchange.problem,
      ...collector.problems,
      ...peers.mismatched.values(),
      ...unpublished,
      ...this.sources.problems(),
    ]
    return [...new Set(all.filter((problem) => problem !== undefined))]
  }

  /** When a device was last connected to this one, or last made a report that reached this one by way of others. */
  private lastSeen(device: DeviceId): number | undefined {
    const { stores, env } = this.replica
    const now = env.clock.now()
    if (this.sync.peers.get(device)) return now
    const reported = stores.all().flatMap((store) => this.sync.reports.of(store, device)?.time ?? [])
    const times = [this.seen.get(device) ?? 0, ...reported].filter((time) => time > 0 && time <= now)
    return times.length > 0 ? Math.max(...times) : undefined
  }

  /** Puts into words what is not in sync, and why. */
  private waiting(): string[] {
    const { objects, stores } = this.replica
    const { peers } = this.sync
    const missing = this.missing()
    if (missing.length > 0) return missing
    const behind = new Set(
      this.syncStatus.of(objects.rootFolder()).devices.flatMap(({ name, inSync }) => (inSync ? [] : name)),
    )
    const apart = stores.all().flatMap((store) => peers.apartIn(store).map(({ device }) => device))
    return peers
      .known()
      .filter(({ name }) => behind.has(name))
      .map((certificate) => {
        const [{ name }, device] = [certificate, deviceOf(certificate)]
        if (apart.includes(device)) return `${name} is on the other side of a split`
        if (peers.get(device)) return `${name} is catching up`
        return `${name} does not have the latest changes, ${this.whenSeen(device)}`
      })
  }

  /**
   * The files that this device wants and that no device seems to have: connected devices have been asked, and the
   * others have reported that they lack them too. This can happen when a device that was away moves a file that the
   * others had deleted. The move brings the file back, although its content may have expired from their trash.
   */
  private unavailable(): Row[] {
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
      const weight = localContent.queue.length(number) / sample.length
      for (const { id } of sample) {
        const row = objects.get({ store: number, id })
        const version = row && lackingBranches(row)[0]?.version
        const author = version && authorOf(version)
        if (author) byAuthor.set(author, (byAuthor.get(author) ?? 0) + weight)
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
