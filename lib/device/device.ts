import type { Api } from '../daemon/api.js'
import type { Environment } from '../model/environment.js'
import type { Network } from '../net/network.js'
import type { Names } from '../replica/identity.js'
import { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import { Sharing } from '../sharing/sharing.js'
import type { Storage } from '../storage/storage.js'
import { Sync } from '../sync/sync.js'
import type { Fetcher } from '../vfs/publisher.js'
import { Vfs } from '../vfs/vfs.js'
import { Connectivity } from './connectivity.js'
import { Expulsion } from './expulsion.js'
import { Garbage } from './garbage.js'
import { commitGraph } from './graph.js'
import { Status } from './status.js'
import { Versions } from './versions.js'
import { Waiter } from './waiter.js'

export interface DeviceOptions extends Names {
  readonly storage: Storage
  readonly env: Environment
  readonly mountpoint: string | null
  readonly openNetwork: (seed: Buffer) => Network
  /** Resolves once the kernel shows every change so far. */
  readonly settled: () => Promise<void>
}

export interface Device {
  readonly api: Api
  readonly fs: Vfs
  readonly replica: Replica
  readonly sync: Sync
  /** Begins networking. */
  start(): void
  /** Publishes what is pending and stops all work. The caller then closes the storage. */
  close(): Promise<void>
}

/** A whole device, given its disk, clock and network. This file is wiring alone. */
export async function openDevice(options: DeviceOptions): Promise<Device> {
  const { storage, env, settled } = options
  const replica = new Replica(storage, env, options)
  const sync = new Sync(replica)
  const fetcher: Fetcher = (ref) => sync.collector.fetcher(ref)
  const fetchWhole = (row: Row): Promise<void> => sync.collector.fetchWhole(row)
  const fs = new Vfs(replica, { fetcher, fetchWhole, space: () => storage.space() })
  const sharing = new Sharing(replica, fs, sync)
  const { invitations, redeemer } = sharing
  const connectivity = new Connectivity(replica, sync.peers, invitations, redeemer, options.openNetwork)
  const waiter = new Waiter(replica, fs, sync, connectivity, sharing.strays, settled)
  const garbage = new Garbage(replica, fs)
  const expulsion = new Expulsion(replica, fs, sync, garbage)
  const versions = new Versions(replica, fetcher)
  const status = new Status(replica, fs, sync, connectivity, options.mountpoint)

  /** For a command whose result must show in the mount when it returns. */
  const shown = async <Result>(change: () => Result | Promise<Result>): Promise<Result> => {
    await fs.publish()
    const result = await change()
    await settled()
    return result
  }
  sharing.custodian.dropped.on(() => garbage.collectSoon())

  const api: Api = {
    status: () => status.ofDevice(),
    pathStatus: ({ path }) => status.ofPath(path),
    devices: () => status.devices(),
    ...sharing.api(connectivity, shown),
    expel: ({ path, force }, call) =>
      shown(() => connectivity.tried().then(() => expulsion.expel(path, force, call))),
    admit: ({ path }) => shown(() => expulsion.admit(path)),
    expelled: () => expulsion.list(),
    wait: ({ timeoutSeconds = Infinity }, call) => waiter.wait(timeoutSeconds * 1000, call),
    pause: () => connectivity.setPaused(true),
    resume: () => connectivity.setPaused(false),
    conflicts: () => versions.conflicts(),
    resolve: ({ path, keep, discard }) => shown(() => versions.resolve(path, keep, discard)),
    async read({ path, version, offset }) {
      if (offset === 0) await fs.publisher.publishAll()
      return versions.read(path, version, offset)
    },
    log: ({ path, limit }) => commitGraph(replica, path, limit),
  }

  // A new identity must be durable before any peer hears of it. On a full disk, reading must still work.
  await storage.database.durable().catch(() => undefined)
  await fs.recover()
  for (const worker of replica.workers) worker.wake()
  sync.collector.start()

  return {
    api,
    fs,
    replica,
    sync,
    start: () => connectivity.start(),
    async close() {
      // Whatever cannot be published now is on disk, and the next run takes it up.
      await fs.publish().catch((error: unknown) => env.log.warn('cannot publish before stopping', error))
      await replica.database.durable().catch(() => undefined)
      await connectivity.stop()
      for (const part of [sync, fs.ignores, sharing, garbage, expulsion, ...replica.workers]) part.stop()
      await fs.publisher.stop()
    },
  }
}
