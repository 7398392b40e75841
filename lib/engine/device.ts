import type { Environment } from '../base/environment.js'
import { UserError } from '../base/errors.js'
import type { Storage } from '../content/storage.js'
import { withArchive } from '../features/history/archive.js'
import { commitGraph } from '../features/history/commit-graph.js'
import { listConflicts, resolveConflict } from '../features/history/conflicts.js'
import { Expiry, Pruner } from '../features/history/expiry.js'
import { HistoryQuery } from '../features/history/history-query.js'
import { Restorer } from '../features/history/restorer.js'
import { listTrash, Versions } from '../features/history/versions.js'
import { diskProblems, Maintenance } from '../features/repair/maintenance.js'
import { Recovery } from '../features/repair/recovery.js'
import { Scrubber } from '../features/repair/repairer.js'
import { Expulsion } from '../features/selective/expulsion.js'
import { GarbageCollection } from '../features/selective/garbage-collection.js'
import { OnDemandCache } from '../features/selective/on-demand-cache.js'
import { Receipts } from '../features/selective/receipts.js'
import { Farm } from '../features/server/farm.js'
import { Tenants } from '../features/server/tenants.js'
import { Sharing } from '../features/sharing/sharing.js'
import type { PathStatus } from '../features/status/results.js'
import { Status } from '../features/status/status.js'
import { SyncStatus } from '../features/status/sync-status.js'
import type { FileSystem } from '../files/file-system.js'
import { Vfs } from '../files/vfs.js'
import type { Names } from '../log/identity.js'
import type { Network } from '../net/network.js'
import { SnapshotTransfer } from '../snapshots/snapshot-transfer.js'
import { Snapshots } from '../snapshots/snapshots.js'
import type { Fetcher } from '../sync/collector/collector.js'
import { Sync } from '../sync/sync.js'
import { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import { Settings, type SettingName } from '../tree/settings.js'
import type { Api } from './api.js'
import { readAnySnapshot } from './upgrade/snapshots.js'
import { readOldMembers } from './upgrade/members.js'
import { upgradeReplica } from './upgrade/upgrade.js'
import { Waiter } from './waiter.js'

export interface DeviceOptions extends Names {
  readonly storage: Storage
  readonly env: Environment
  readonly mountpoint: string | null
  readonly onDemand?: boolean
  /** How many records must have been replaced before a snapshot is made. Tests lower it. */
  readonly snapshotEvery?: number
  readonly openNetwork: (seed: Buffer) => Network
  /** Problems that the daemon itself knows of, for `status`. */
  readonly problems?: () => string[]
  /** Resolves once the kernel shows every change so far. */
  readonly settled: () => Promise<void>
}

export interface Device {
  readonly api: Api
  readonly fs: Vfs
  /** The file system that is mounted: `fs`, plus the `.bbfs` folder. */
  readonly mounted: FileSystem
  readonly replica: Replica
  readonly sync: Sync
  readonly snapshots: Snapshots
  readonly syncStatusOf: (row: Row) => PathStatus['sync']
  /** Begins networking. */
  start(): void
  /** Publishes what is pending and stops all work. The caller then closes the storage. */
  close(): Promise<void>
}

/** Builds a whole device on the given disk, clock and network, and takes up what its last run left unfinished. */
export async function openDevice(options: DeviceOptions): Promise<Device> {
  const { storage, env, settled } = options
  readOldMembers(storage.database)
  const replica = new Replica(storage, env, options)
  upgradeReplica(replica)
  const settings = new Settings(storage.database)
  const snapshotTransfer = new SnapshotTransfer(replica, readAnySnapshot)
  const sync = new Sync(replica, snapshotTransfer, {
    upload: () => settings.get('upload-limit'),
    download: () => settings.get('download-limit'),
  })
  const fetcher: Fetcher = (ref) => sync.collector.fetcher(ref)

  const receipts = new Receipts(replica, sync)
  // The cache and `garbage` need each other: a trim starts a collection, and a collection keeps what is cached.
  const cache: OnDemandCache = new OnDemandCache(replica, sync, receipts, settings, () => garbage.collect())
  const fs: Vfs = new Vfs(replica, {
    collector: sync.collector,
    cache,
    computedAttribute: (row, name) => status.attribute(row, name),
    space: () => storage.space(),
  })
  const garbage = new GarbageCollection(replica, fs, cache)

  const syncStatus = new SyncStatus(replica, fs, sync)
  const sharing = new Sharing(
    replica,
    fs,
    sync,
    snapshotTransfer.snapshotStore,
    (certificate, row) => syncStatus.isOn(certificate, row),
    options.openNetwork,
  )
  const { connectivity } = sharing

  const expulsion = new Expulsion(replica, fs, sync, receipts, cache, garbage)

  const expiry = new Expiry(replica, settings)
  const pruner = new Pruner(replica, expiry, garbage, ({ inode }) => {
    const node = fs.nodes.byInode(inode)
    return !!node && (node.handles > 0 || !!node.edit)
  })
  const snapshots = new Snapshots(
    replica,
    sync,
    snapshotTransfer,
    () => pruner.prune(),
    options.snapshotEvery,
  )
  snapshotTransfer.applier.mismatched.on((mismatch) => sharing.reverter.settle(mismatch))
  const recovery = new Recovery(replica, sync.exchange)
  const historyQuery = new HistoryQuery(replica, sync, expiry, () => connectivity.tried())
  const versions = new Versions(replica, fetcher, historyQuery)

  const tenants = replica.identity.isServer ? new Tenants(replica, sync.peers, sharing) : undefined
  const farm = tenants && new Farm(replica, sync, garbage)
  const waiter = new Waiter(replica, fs, sync, connectivity, settled)
  // An export may fetch more than the cache holds, so its fetches wait for the cache to be trimmed.
  const throttledFetcher: Fetcher = (ref) => {
    const fetch = fetcher(ref)
    return (wanted) => cache.backpressure()?.then(() => fetch(wanted)) ?? fetch(wanted)
  }
  const maintenance = new Maintenance(replica, storage, snapshots.snapshotStore, throttledFetcher, {
    peersIn: (store) => sync.peers.in(store),
    renewSnapshot: (store) => snapshots.replace(store),
  })
  const { repairer } = maintenance
  new Scrubber(replica, repairer, storage.integrity)
  const status = new Status(replica, fs, sync, syncStatus, {
    mountpoint: options.mountpoint,
    isPaused: () => connectivity.paused,
    damagedFiles: () => repairer.damagedFiles(),
    waiting: () => (farm ? [...historyQuery.waiting(), ...farm.waiting()] : []),
    problems: () => [
      ...sharing.rescuer.problems(),
      ...sharing.stranded.problems(),
      ...sharing.upkeep.problems(),
      ...(tenants?.problems() ?? []),
      ...(farm?.problems() ?? []),
      ...diskProblems(storage, settings),
      ...repairer.problems(),
      ...recovery.problems(),
      ...(options.problems?.() ?? []),
    ],
  })

  sync.exchange.peerOpenedStore.on(() => fs.publisher.retry())
  fs.versionWriter.published.on((row) => repairer.written(row))
  sharing.custodian.dropped.on(() => garbage.collectSoon())

  /** Publishes what is pending, runs a command, and returns once the mount shows the result. */
  const shown = async <Result>(change: () => Result | Promise<Result>): Promise<Result> => {
    await fs.publish()
    const result = await change()
    await settled()
    return result
  }
  /** Like `shown`, for a command that asks peers. They may be just about to connect, so it waits for them first. */
  const online = <Result>(change: () => Promise<Result>): Promise<Result> =>
    connectivity.tried().then(() => shown(change))

  const requireTenants = (): Tenants => {
    if (tenants) return tenants
    throw new UserError(
      'This device is not a Team Server. For the people in a shared folder: bbfs members DIR',
    )
  }
  const allSettings = (): Record<string, number> => ({
    ...settings.all(),
    ...(farm && { replicas: replica.placement.replicas }),
  })

  const sharingApi = sharing.api(shown)
  const api: Api = {
    ...sharingApi,
    join: (args, call) => (tenants ?? sharingApi).join(args, call),
    users: () => requireTenants().list(),
    dropUser: ({ user }) => requireTenants().drop(user),
    status: () => ({ ...status.ofDevice(), farm: farm?.status() }),
    fsck: ({ repair }, call) => maintenance.fsck(repair, call),
    export: ({ destination }, call) =>
      maintenance.export(destination, call, (rows) => recovery.noteExported(rows)),
    pathStatus: ({ path }) => status.ofPath(path),
    devices: () => [
      ...status.devices(),
      ...sharing.linking.recoveryKeys().map((key) => ({ ...key, connected: false, self: false })),
    ],
    expel: ({ path, force }, call) => online(() => expulsion.drop(path, 'expelled', force, call)),
    evict: ({ path, force }, call) => online(() => expulsion.drop(path, 'on-demand', force, call)),
    pin: ({ path }, call) => online(async () => ({ missingFiles: await expulsion.pin(path, call) })),
    admit: ({ path }) => shown(() => expulsion.admit(path)),
    expelled: () => expulsion.list(),
    wait: ({ timeoutSeconds = Infinity }, call) => waiter.wait(timeoutSeconds * 1000, call),
    pause: () => connectivity.setPaused(true),
    resume: () => connectivity.setPaused(false),
    conflicts: () => listConflicts(replica, historyQuery),
    resolve: ({ path, keep, discard }) =>
      shown(() => resolveConflict(replica, sync.collector, () => connectivity.tried(), path, keep, discard)),
    history: ({ path }) => fs.catchUp().then(() => versions.history(path)),
    trash: () => fs.catchUp().then(() => listTrash(replica)),
    restore: ({ path, version: label, at }, call) =>
      online(async () => {
        const restorer = new Restorer(replica, sync.collector, historyQuery, call)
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
      if (key === undefined) return allSettings()
      if (key === 'replicas' && !farm)
        throw new UserError('replicas is a setting of a Team Server. Set it on one.')
      const names = Object.keys(allSettings())
      if (!names.includes(key))
        throw new UserError(`There is no setting "${key}". The settings are: ${names.join(', ')}`)
      if (value === undefined) return allSettings()
      if (key === 'replicas') farm?.setReplicas(value)
      else settings.set(key as SettingName, value)
      if (key === 'history-days') await pruner.prune().then(() => garbage.collect())
      return allSettings()
    },
  }

  // A new identity must be durable before any peer hears of it. A failure is ignored, so that a device whose disk is
  // full still starts and can be read.
  await storage.database.durable().catch(() => undefined)
  if (options.onDemand) expulsion.preferOnDemand()
  await fs.recover()
  replica.jobs.resume()
  sync.collector.start()
  repairer.start()

  return {
    api,
    fs,
    mounted: withArchive(fs, replica, fetcher, historyQuery),
    replica,
    sync,
    snapshots,
    syncStatusOf: (row) => syncStatus.of(row).sync,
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
