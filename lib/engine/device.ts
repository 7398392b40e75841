import type { Environment } from '../base/environment.js'
import { UserError } from '../base/errors.js'
import type { Storage } from '../content/storage.js'
import { withArchive } from '../features/history/archive.js'
import { commitGraph } from '../features/history/commit-graph.js'
import { listConflicts, resolveConflict } from '../features/history/conflicts.js'
import { Expiry } from '../features/history/expiry.js'
import { Pruner } from '../features/history/pruner.js'
import { Restorer } from '../features/history/restorer.js'
import { listTrash } from '../features/history/trash.js'
import { Versions } from '../features/history/versions.js'
import { diskProblems } from '../features/repair/disk-problems.js'
import { Maintenance } from '../features/repair/maintenance.js'
import { Scrubber } from '../features/repair/scrubber.js'
import { followEmigrants } from '../features/selective/emigrants.js'
import { Expulsion } from '../features/selective/expulsion.js'
import { GarbageCollection } from '../features/selective/garbage-collection.js'
import { OnDemandCache } from '../features/selective/on-demand-cache.js'
import { Receipts } from '../features/selective/receipts.js'
import { recoveryTopics } from '../features/server/recovery.js'
import { Servers } from '../features/server/servers.js'
import { Connectivity } from '../features/sharing/connectivity.js'
import { Sharing } from '../features/sharing/sharing.js'
import type { PathStatus } from '../features/status/results.js'
import { Status } from '../features/status/status.js'
import type { FileSystem } from '../files/file-system.js'
import type { Fetcher } from '../files/publisher.js'
import { Vfs } from '../files/vfs.js'
import type { Names } from '../log/identity.js'
import type { Network } from '../net/network.js'
import { Snapshots } from '../snapshots/snapshots.js'
import { Sync } from '../sync/sync.js'
import { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import { Settings, type SettingName } from '../tree/settings.js'
import type { Api } from './api.js'
import { upgradeReplica } from './upgrade/upgrade.js'
import { Waiter } from './waiter.js'

export interface DeviceOptions extends Names {
  readonly storage: Storage
  readonly env: Environment
  readonly mountpoint: string | null
  readonly onDemand?: boolean
  /** The fewest replaced records that make a snapshot worth while. */
  readonly snapshotEvery?: number
  readonly openNetwork: (seed: Buffer) => Network
  /** Resolves once the kernel shows every change so far. */
  readonly settled: () => Promise<void>
}

export interface Device {
  readonly api: Api
  readonly fs: Vfs
  /** `fs` with the `.bbfs` folder: what the kernel is served. */
  readonly mounted: FileSystem
  readonly replica: Replica
  readonly sync: Sync
  readonly syncStatusOf: (row: Row) => PathStatus['sync']
  /** Begins networking. */
  start(): void
  /** Publishes what is pending and stops all work. The caller then closes the storage. */
  close(): Promise<void>
}

/** A whole device, given its disk, clock and network. This file is wiring alone. */
export async function openDevice(options: DeviceOptions): Promise<Device> {
  const { storage, env, settled } = options
  const replica = new Replica(storage, env, options)
  upgradeReplica(replica)
  const settings = new Settings(storage.database)
  const sync = new Sync(replica, {
    upload: () => settings.get('upload-limit'),
    download: () => settings.get('download-limit'),
  })
  const fetcher: Fetcher = (ref) => sync.collector.fetcher(ref)
  const fetchWhole = (row: Row, key?: string): Promise<void> => sync.collector.fetchWhole(row, key)
  const receipts = new Receipts(replica, sync)
  const cache: OnDemandCache = new OnDemandCache(replica, sync, receipts, settings, () => garbage.collect())
  const fs = new Vfs(replica, {
    fetcher,
    cache,
    fetchWhole,
    fetchContent: (ref, content) => sync.collector.fetchContent(ref, content),
    space: () => storage.space(),
  })
  const sharing: Sharing = new Sharing(replica, fs, sync, (certificate, row) =>
    status.syncStatus.isOn(certificate, row),
  )
  const connectivity = new Connectivity(
    replica,
    sync.peers,
    sharing,
    () => recoveryTopics(replica),
    options.openNetwork,
  )
  const garbage = new GarbageCollection(replica, fs, cache)
  const expulsion = new Expulsion(replica, fs, sync, receipts, cache, garbage)
  followEmigrants(replica)
  const expiry = new Expiry(replica, settings)
  const pruner = new Pruner(replica, expiry, garbage)
  const snapshots = new Snapshots(
    replica,
    sync,
    () => pruner.prune(),
    () => connectivity.tried(),
    options.snapshotEvery,
  )
  const versions = new Versions(replica, fetcher, snapshots.filler)
  const status = new Status(replica, fs, sync, connectivity, options.mountpoint)
  const servers = new Servers(replica, sync, sharing, connectivity, garbage)
  const waiter = new Waiter(replica, fs, sync, connectivity, settled)
  status.moreProblems.push(() => servers.problems())
  const patientFetcher: Fetcher = (ref) => {
    const fetch = fetcher(ref)
    return (wanted) => cache.backpressure()?.then(() => fetch(wanted)) ?? fetch(wanted)
  }
  const maintenance = new Maintenance(replica, storage, snapshots.snapshotStore, patientFetcher, {
    peersIn: (store) => sync.peers.in(store),
    renewSnapshot: (store) => snapshots.replace(store),
  })
  new Scrubber(replica, maintenance.repairer, storage.integrity)
  status.moreProblems.push(() => [...diskProblems(storage, settings), ...maintenance.repairer.problems()])
  status.damagedFiles = () => maintenance.repairer.damagedFiles()
  sync.exchange.peerOpenedStore.on(() => fs.publisher.retry())
  fs.publisher.published.on((row) => maintenance.repairer.written(row))
  sharing.custodian.dropped.on(() => garbage.collectSoon())

  /** Runs a command on a tree with nothing unpublished, and returns once the mount shows the result. */
  const shown = async <Result>(change: () => Result | Promise<Result>): Promise<Result> => {
    await fs.publish()
    const result = await change()
    await settled()
    return result
  }
  /** The same, for one that asks peers, who may be just about to connect. */
  const online = <Result>(change: () => Promise<Result>): Promise<Result> =>
    connectivity.tried().then(() => shown(change))

  const sharingApi = sharing.api(connectivity, shown)
  const { farm } = servers
  const allSettings = (): Record<string, number> => ({
    ...settings.all(),
    ...(farm && { replicas: farm.replicas }),
  })
  const api: Api = {
    ...sharingApi,
    ...servers.api(sharingApi.join),
    status: () => ({ ...status.ofDevice(), farm: farm?.replicaCount.status() }),
    fsck: ({ repair }, call) => maintenance.fsck(repair, call),
    export: ({ destination }, call) => maintenance.export(destination, call),
    pathStatus: ({ path }) => status.ofPath(path),
    devices: () => [...status.devices(), ...servers.recoveryKeys()],
    expel: ({ path, force }, call) =>
      online(async () => ({ kept: await expulsion.drop(path, 'expelled', force, call) })),
    evict: ({ path, force }, call) =>
      online(async () => ({ kept: await expulsion.drop(path, 'on-demand', force, call) })),
    pin: ({ path }, call) => online(async () => ({ missingFiles: await expulsion.pin(path, call) })),
    admit: ({ path }) => shown(() => expulsion.admit(path)),
    expelled: () => expulsion.list(),
    wait: ({ timeoutSeconds = Infinity }, call) => waiter.wait(timeoutSeconds * 1000, call),
    pause: () => connectivity.setPaused(true),
    resume: () => connectivity.setPaused(false),
    conflicts: () => listConflicts(replica),
    resolve: ({ path, keep, discard }) =>
      shown(() => resolveConflict(replica, sync.collector, () => connectivity.tried(), path, keep, discard)),
    history: ({ path }) => fs.catchUp().then(() => versions.history(path)),
    trash: () => fs.catchUp().then(() => listTrash(replica)),
    restore: ({ path, version: label, at }, call) =>
      online(async () => {
        const restorer = new Restorer(replica, sync.collector, snapshots.filler, call)
        if (at !== undefined) return restorer.asOf(path, expiry.checkWithinHistory(at))
        if (label === undefined) return restorer.undelete(path)
        const { row, version } = await versions.find(path, label)
        return restorer.version(path, row, version)
      }),
    async read({ path, version, offset }) {
      if (offset === 0) await fs.catchUp()
      return versions.read(path, version, offset)
    },
    log: ({ path, limit }) => commitGraph(replica, path, limit),
    async config({ key, value }) {
      const names = Object.keys(allSettings())
      if (key === 'replicas' && !farm)
        throw new UserError('replicas is a setting of a Team Server. Set it on one.')
      if (key !== undefined && !names.includes(key)) {
        throw new UserError(`There is no setting "${key}". The settings are: ${names.join(', ')}`)
      }
      if (value !== undefined && key === 'replicas') farm?.setReplicas(value)
      else if (value !== undefined) settings.set(key as SettingName, value)
      if (value !== undefined && key === 'history-days') await pruner.prune().then(() => garbage.collect())
      return allSettings()
    },
  }

  // A new identity must be durable before any peer hears of it. On a full disk, reading must still work.
  await storage.database.durable().catch(() => undefined)
  if (options.onDemand) expulsion.preferOnDemand()
  await fs.recover()
  replica.jobs.resume()
  sync.collector.start()
  maintenance.repairer.start()

  return {
    api,
    fs,
    mounted: withArchive(fs, replica, fetcher, snapshots.filler),
    replica,
    sync,
    syncStatusOf: (row) => status.syncStatus.of(row).sync,
    start: () => connectivity.start(),
    async close() {
      // Whatever cannot be published now is on disk, and the next run takes it up.
      await fs.publish().catch((error: unknown) => env.log.warn('cannot publish before stopping', error))
      await replica.database.durable().catch(() => undefined)
      await connectivity.stop()
      sync.peers.closeAll()
      replica.jobs.stop()
      await fs.publisher.sealed()
    },
  }
}
