/** Wires storage, the device, the mount and the control socket together, and takes them apart again. */
import { hostname, userInfo } from 'node:os'
import { setImmediate } from 'node:timers/promises'
import { assertionFailed, InvariantError } from '../../base/assert.js'
import type { Log } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { CutterThread } from '../../content/cutter-thread.js'
import type { Storage } from '../../content/storage.js'
import { isRefusedWrite } from '../../db/file-pool.js'
import { openRealDisk } from '../../db/real-disk.js'
import { unlessDamaged } from '../../db/rebuild.js'
import { DatabaseDamage } from '../../db/records.js'
import { openDevice, type Device } from '../../engine/device.js'
import { openStorage } from '../../engine/open-storage.js'
import { adopt, adoptionPending } from '../../features/import/importer.js'
import { mountFileSystem, type Mount } from '../../frontends/fuse/mount.js'
import { openNetwork } from '../../net/open.js'
import type { NetworkSettings } from '../../net/settings.js'
import { notifyOfConflicts } from '../desktop/notifications.js'
import { openBackend } from '../web/backend/backend.js'
import { WebInterface } from '../web/server.js'
import { serveControl } from './control.js'
import { realEnvironment } from './environment.js'
import { Home } from './home.js'
import { lockHome } from './lock.js'
import { notEmpty, prepareMountpoint } from './mountpoint.js'
import { tuneV8 } from './tune-v8.js'

const START_AUDIT_STEPS = 64

export interface FolderOptions {
  readonly mountpoint: string
  readonly adopt: boolean
  readonly onDemand: boolean
  readonly allowOther: boolean
}

/** All that a daemon is started with. It travels as JSON, and its paths are absolute and free of symlinks. */
export interface DaemonOptions {
  readonly home: string
  readonly name?: string
  readonly network: NetworkSettings
  /** Without a folder, the daemon is a Team Server. */
  readonly folder?: FolderOptions
}

export interface StartListener {
  progress(text: string): void
  started(): void
}

/** Resolves once the folder is unmounted and everything is saved. The caller then ends the process. */
export async function runDaemon(options: DaemonOptions, log: Log, listener: StartListener): Promise<void> {
  const home = new Home(options.home)
  process.chdir('/')
  tuneV8()
  dieOnFaults(log)
  await lockHome(home)

  let targets: object[] | 'starting' | 'stopping' = 'starting'
  const control = await serveControl({
    home,
    mountpoint: options.folder?.mountpoint ?? null,
    log,
    targets() {
      if (typeof targets !== 'string') return targets
      throw new UserError(`The daemon is ${targets}. Try again when it has finished; see ${home.path('log')}`)
    },
  })
  const { storage, device, mount } = await start(options, home, log, listener).catch((error: unknown) => {
    control.close()
    throw error
  })

  const { api, replica, sync, syncStatusOf } = device
  const web = new WebInterface(() => openBackend(api, replica, sync, syncStatusOf), replica.env.clock, log)
  const saved = mount.ended.then(async () => {
    targets = 'stopping'
    control.close()
    await web.close()
    await device.close()
    await storage.close()
    log.info('Unmounted and saved')
  })
  let unmounting: Promise<void> | undefined
  const unmount = ({ force }: { force: boolean }): Promise<void> =>
    (unmounting = mount.unmount({ force }).then(() => saved))
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
    process.on(signal, () => {
      if (targets === 'stopping') return
      log.info(`Stopping on ${signal}`)
      unmount({ force: true }).catch((error) => log.warn('Could not stop', error))
    })
  }
  targets = [{ unmount, ui: web.ui }, api]
  device.start()
  const stopNotifying = options.folder && notifyOfConflicts(replica, log)
  void mount.ended.then(stopNotifying)
  log.info(
    `${options.folder ? `Mounted at ${options.folder.mountpoint}` : 'Serving'}, as process ${process.pid}`,
  )
  listener.started()
  await saved.finally(async () => {
    // The mount can end before the call that ended it returns, and that call has an answer to send.
    await Promise.allSettled([unmounting])
    await setImmediate()
  })
}

async function start(
  options: DaemonOptions,
  home: Home,
  log: Log,
  listener: StartListener,
): Promise<{ storage: Storage; device: Device; mount: Mount }> {
  const { folder, network } = options
  const empty = !folder || (await prepareMountpoint(folder.mountpoint))
  // An interrupted adoption goes on unasked, but only in the folder that it began in.
  const sameFolder = home.lastMountpoint() === folder?.mountpoint
  if (!empty && !folder.adopt && !sameFolder) throw notEmpty(folder.mountpoint)

  const env = realEnvironment(log)
  const problems = watchAssertions(log, home.path('log'))
  const storage = openStorage(openRealDisk(home.path('data')), env, new CutterThread(home.path('data')))
  let device: Device | undefined
  let mount: Mount | undefined
  try {
    auditBriefly(storage)
    device = await openDevice({
      storage,
      env,
      name: options.name,
      defaultName: hostname(),
      userName: userName(),
      server: !folder,
      mountpoint: folder?.mountpoint ?? null,
      onDemand: folder?.onDemand,
      openNetwork: (seed) => openNetwork({ ...network, seed, log }),
      problems,
      settled: async () => mount?.settled(),
    })
    if (!folder) return { storage, device, mount: noMount() }
    const { mountpoint, allowOther } = folder
    const adopting = folder.adopt || (sameFolder && adoptionPending(device))
    if (!empty && !adopting) throw notEmpty(mountpoint)
    // If an adoption is unfinished in another folder, remembering this one would make the next start adopt it unasked.
    if (adopting || !adoptionPending(device)) home.rememberMountpoint(mountpoint)
    const info = (message: string): void => {
      log.info(message)
      listener.progress(message)
    }
    if (adopting) await adopt(device, mountpoint, { ...log, info })
    mount = await mountFileSystem(device.mounted, mountpoint, { allowOther, log })
    return { storage, device, mount }
  } catch (error) {
    await device?.close()
    await storage.close()
    throw error
  }
}

/**
 * Audits the start of the database. A damaged page header can hide records without failing any checksum, and only an
 * audit finds that. These few steps cover a database of a few thousand files. The rest of a larger one is left to the
 * scrubber and to garbage collection.
 */
function auditBriefly({ integrity }: Storage): void {
  const steps = integrity.audit()[Symbol.iterator]()
  unlessDamaged(() => {
    for (let step = 0; step < START_AUDIT_STEPS && !steps.next().done;) step++
  })
  steps.return?.()
}

/** Stands in for the mount on a Team Server, which has no folder. It ends as soon as it is asked to unmount. */
function noMount(): Mount {
  let end = (): void => undefined
  const ended = new Promise<void>((resolve) => (end = resolve))
  return { ended, settled: () => Promise.resolve(), unmount: () => Promise.resolve(end()) }
}

/**
 * After a fault, what is in memory cannot be trusted. What is on disk is built to survive `kill -9`. A write that
 * is refused, by the disk or for want of descriptors, is no such fault: its transaction is rolled back, and reading
 * must go on. The same holds for a failed assertion, which stops a change before it does harm and shows in `status`.
 */
function dieOnFaults(log: Log): void {
  process.on('uncaughtException', (error) => {
    if (isRefusedWrite(error)) return log.warn('Some background work could not be saved', error)
    if (error instanceof DatabaseDamage || error instanceof InvariantError)
      return log.warn('Some background work could not be done', error)
    log.warn('Stopping after an internal error', error)
    process.kill(process.pid, 'SIGKILL')
  })
}

function userName(): string {
  try {
    return userInfo().username
  } catch {
    // In a container, a user id may have no entry in /etc/passwd.
    return process.env.USER ?? 'user'
  }
}

/**
 * Logs each kind of failed assertion the first time that it fails, whoever catches it. Returns a function that
 * gives the problem for `status`. The problem lasts until the daemon ends, because its memory may be what is wrong.
 */
function watchAssertions(log: Log, logPath: string): () => string[] {
  const messages = new Set<string>()
  assertionFailed.on((error) => {
    if (!messages.has(error.message)) log.warn('bbfs has a bug, or its records are damaged', error)
    messages.add(error.message)
  })
  return () =>
    [...messages].map(
      (message) =>
        `${message}. Some work was left undone. Restart bbfs, and run \`bbfs fsck --repair\`. ` +
        `Please report it as a bug, with the details in ${logPath}`,
    )
}
