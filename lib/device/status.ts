import type { Api, DeviceStatus, Path, PathStatus } from '../daemon/api.js'
import { branchesOf } from '../model/branches.js'
import { deviceOf } from '../model/cards.js'
import { formatUuid, ROOT } from '../model/ids.js'
import { inConflict } from '../replica/entries.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import { ROOT_STORE, type Store } from '../replica/stores.js'
import { REMOVED } from '../sharing/linking.js'
import { MAX_ASKED, type Holding } from '../sync/messages.js'
import type { Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Vfs } from '../vfs/vfs.js'
import type { Connectivity } from './connectivity.js'
import { describe, locate } from './paths.js'
import { pathText } from './wording.js'

/** Reports on the device, its peers, and single paths. */
export class Status {
  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly connectivity: Connectivity,
    private readonly mountpoint: string | null,
  ) {}

  ofDevice(): DeviceStatus {
    const { identity, stores, objects, holdings, contents, entries } = this.replica
    const { peers } = this.sync
    return {
      pid: process.pid,
      mountpoint: this.mountpoint,
      paused: this.connectivity.paused,
      device: { id: identity.device, name: identity.card.name },
      user: { id: identity.user.id, name: identity.user.name },
      peers: peers.known().map((card) => {
        const peer = peers.get(deviceOf(card))
        return {
          id: deviceOf(card),
          name: card.name,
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
          missingFiles: holdings.queueLength(store.number),
        })),
      storage: { contentBytes: contents.usage().contentBytes },
      traffic: { ...peers.traffic },
      conflicts: [...entries.conflicted()].length,
      problems: this.problems(),
    }
  }

  devices(): ReturnType<Api['devices']> {
    const { identity } = this.replica
    const { peers } = this.sync
    return [identity.card, ...peers.siblings()].map((card) => {
      const [id, self] = [deviceOf(card), deviceOf(card) === identity.device]
      return { id, name: card.name, connected: self || !!peers.get(id), self }
    })
  }

  async ofPath(path: Path): Promise<PathStatus> {
    const { stores, holdings } = this.replica
    const { peers } = this.sync
    await this.vfs.publish()
    const row = this.replica.objects.inner(locate(this.replica, path).row)
    const store = stores.get(row.store) as Store
    const members = peers.known().filter((card) => stores.roleOf(store, card))
    const devices = await Promise.all(
      members.map(async (card) => {
        const peer = peers.get(deviceOf(card))
        return {
          name: card.name,
          inSync: !!peer && !row.local && (await this.hasAll(peer, store, row).catch(() => false)),
        }
      }),
    )
    const inSync = devices.filter((device) => device.inSync).length
    return {
      path: pathText(path),
      id: formatUuid((row.id === ROOT && store.access.founding?.folder) || row.id),
      store: store.id,
      sync: inSync === devices.length ? 'in-sync' : inSync > 0 ? 'partial' : 'out-of-sync',
      presence: holdings.presenceOf(row),
      conflict: inConflict(row),
      localOnly: !!row.local,
      devices,
    }
  }

  private async hasAll(peer: Peer, store: Store, top: Row): Promise<boolean> {
    const { stores } = await peer.request('probe', {})
    if (stores.find((it) => it.store === store.id)?.heads.join() !== this.replica.log.heads(store).join())
      return false
    const holdings: Holding[] = []
    const confirm = async (): Promise<boolean> => {
      const { answers } = await peer.request('keeps', {
        store: store.id,
        holdings: holdings.splice(0, MAX_ASKED),
      })
      return answers.every(Boolean)
    }
    for (const row of this.replica.objects.subtree(top)) {
      for (const { version } of row.local ? [] : branchesOf(row.state)) {
        if (version.value.content.size > 0) holdings.push({ object: row.id, content: version.value.content })
      }
      if (holdings.length >= MAX_ASKED && !(await confirm())) return false
    }
    return confirm()
  }

  private problems(): string[] {
    const { exchange, collector, peers } = this.sync
    const unpublished = [...this.vfs.publisher.problems].flatMap(([node, cause]) => {
      const row = this.vfs.nodes.rowOf(node)
      return row ? `Changes to ${describe(this.replica, row)} are saved here but not published: ${cause}` : []
    })
    const { stores, objects, identity } = this.replica
    const removals = stores.all().flatMap(({ number, dismissedBy, arrived, left }) => {
      if (number === ROOT_STORE) return dismissedBy ? REMOVED : []
      if (left || !arrived || stores.ownRole(number) || stores.get(number)?.clearing) return []
      const by = dismissedBy ? `, says ${identity.nameOf(dismissedBy)}` : ''
      const path = describe(this.replica, objects.rootFolder(number))
      return `You are no longer a member of "${path}"${by}. It stays here, read-only, until you run \`bbfs leave\` on it.`
    })
    const all = [
      ...removals,
      ...this.replica.workers.map(({ problem }) => problem),
      exchange.problem,
      ...collector.problems,
      ...peers.mismatched.values(),
      ...unpublished,
    ]
    return [...new Set(all.filter((problem) => problem !== undefined))]
  }
}
