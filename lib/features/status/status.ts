import { sleep } from '../../base/environment.js'
import type { Vfs } from '../../files/vfs.js'
import { hasArrived, hasLeft, isClearing, ROOT_STORE } from '../../log/stores.js'
import { deviceOf } from '../../members/certificates.js'
import { formatUuid, isoTime, pathText, ROOT, type Path } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import { describe, locate } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { inConflict, type Row } from '../../tree/rows.js'
import { objectsAt } from '../history/past.js'
import { REMOVED } from '../sharing/linking.js'
import type { DeviceInfo, DeviceStatus, PathStatus } from './results.js'
import type { SyncStatus } from './sync-status.js'
import { Waiting } from './waiting.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'localContent' | 'entries' | 'version'>

const PROBE_MS = 1000

/** What other parts of the device have to report. */
export interface StatusSources {
  readonly mountpoint: string | null
  isPaused(): boolean
  damagedFiles(): Row[]
  /** Sentences on what needs the user's attention. */
  problems(): string[]
}

/** Reports on the device, its peers, and single paths. */
export class Status {
  private readonly waiting: Waiting

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly syncStatus: SyncStatus,
    private readonly sources: StatusSources,
  ) {
    this.waiting = new Waiting(replica, sync, this.syncStatus)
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
        const seen = this.waiting.lastSeen(deviceOf(certificate))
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
      waiting: this.waiting.sentences(),
      unavailable: this.waiting
        .unavailable()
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
      unavailable: this.waiting.unavailable().some((file) => objects.isWithin(file, row)),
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
      const by = dismissedBy ? `, says ${identity.nameOf(dismissedBy)}` : ''
      const path = describe(this.replica, objects.rootFolder(number))
      return `You are no longer a member of "${path}"${by}. It stays here, read-only, until you run \`bbfs leave\` on it.`
    })
    const all = [
      ...removals,
      ...this.replica.jobs.problems,
      exchange.problem,
      ...collector.problems,
      ...peers.mismatched.values(),
      ...unpublished,
      ...this.sources.problems(),
    ]
    return [...new Set(all.filter((problem) => problem !== undefined))]
  }
}
