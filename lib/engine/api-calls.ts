/** Implements the control API of api.ts, by handing each call to the part of the device that does the work. */
import { UserError } from '../base/errors.js'
import { commitGraph } from '../features/history/commit-graph.js'
import { listConflicts, resolveConflict } from '../features/history/conflicts.js'
import type { Expiry } from '../features/history/expiry.js'
import type { Pruner } from '../features/history/pruner.js'
import { Restorer } from '../features/history/restorer.js'
import { listTrash } from '../features/history/trash.js'
import type { Versions } from '../features/history/versions.js'
import type { Maintenance } from '../features/repair/maintenance.js'
import type { Expulsion } from '../features/selective/expulsion.js'
import type { GarbageCollection } from '../features/selective/garbage-collection.js'
import type { Farm } from '../features/server/farm.js'
import type { Tenants } from '../features/server/tenants.js'
import type { Sharing } from '../features/sharing/sharing.js'
import type { Status } from '../features/status/status.js'
import type { Vfs } from '../files/vfs.js'
import type { GapFiller } from '../snapshots/gap-filler.js'
import type { Sync } from '../sync/sync.js'
import type { Replica } from '../tree/replica.js'
import type { SettingName, Settings } from '../tree/settings.js'
import type { Api } from './api.js'
import type { Waiter } from './waiter.js'

interface Parts {
  readonly replica: Replica
  readonly fs: Vfs
  readonly sync: Sync
  readonly settings: Settings
  readonly sharing: Sharing
  /** Only a Team Server has these two. */
  readonly tenants?: Tenants
  readonly farm?: Farm
  readonly expulsion: Expulsion
  readonly garbage: GarbageCollection
  readonly expiry: Expiry
  readonly pruner: Pruner
  readonly versions: Versions
  readonly filler: GapFiller
  readonly maintenance: Maintenance
  readonly status: Status
  readonly waiter: Waiter
  /** Resolves once the kernel shows every change so far. */
  readonly settled: () => Promise<void>
}

export function apiCalls(parts: Parts): Api {
  const { replica, fs, sync, sharing, tenants, farm, expulsion, expiry } = parts
  const { versions, filler, maintenance, status, waiter, settled } = parts
  const { connectivity, linking } = sharing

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

  const sharingApi = sharing.api(shown)
  return {
    ...sharingApi,
    join: (args, call) => (tenants ?? sharingApi).join(args, call),
    users: () => requireTenants().list(),
    dropUser: ({ user }) => requireTenants().drop(user),
    status: () => ({ ...status.ofDevice(), farm: farm?.status() }),
    fsck: ({ repair }, call) => maintenance.fsck(repair, call),
    export: ({ destination }, call) => maintenance.export(destination, call),
    pathStatus: ({ path }) => status.ofPath(path),
    devices: () => [
      ...status.devices(),
      ...linking.recoveryKeys().map((key) => ({ ...key, connected: false, self: false })),
    ],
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
        const restorer = new Restorer(replica, sync.collector, filler, call)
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
    config: (args) => configure(parts, args),
  }
}

async function configure(
  { replica, settings, farm, pruner, garbage }: Parts,
  { key, value }: Parameters<Api['config']>[0],
): ReturnType<Api['config']> {
  const all = (): Record<string, number> => ({
    ...settings.all(),
    ...(farm && { replicas: replica.placement.replicas }),
  })
  if (key === undefined) return all()
  if (key === 'replicas' && !farm)
    throw new UserError('replicas is a setting of a Team Server. Set it on one.')
  const names = Object.keys(all())
  if (!names.includes(key))
    throw new UserError(`There is no setting "${key}". The settings are: ${names.join(', ')}`)
  if (value === undefined) return all()
  if (key === 'replicas') farm?.setReplicas(value)
  else settings.set(key as SettingName, value)
  if (key === 'history-days') await pruner.prune().then(() => garbage.collect())
  return all()
}
