import { readdir, realpath, statfs } from 'node:fs/promises'
import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import type { FileSystem } from '../../files/file-system.js'
import { Connection } from './connection.js'
import { checkMachine } from './host/checks.js'
import { detach } from './host/detach.js'
import { isVisible, MOUNT_TYPE, mountsAt, type MountEntry } from './host/mount-table.js'
import { findHolders, inspectMountpoint } from './host/mountpoint.js'
import { loadBinding } from './host/native.js'
import { runProgram } from './host/programs.js'
import { Channel } from './kernel/channel.js'

export interface Mount {
  /** Resolves once the kernel has dropped what it cached of the changes so far. */
  settled(): Promise<void>
  /** Throws a UserError if the mount is in use. With `force` it is detached anyway, after mapped pages are saved. */
  unmount(options: { force: boolean }): Promise<void>
  /** Resolves when the mount is over and its handles are released, also if it was unmounted from outside. */
  readonly ended: Promise<void>
}

const OPTIONS = ['fsname=bbfs', 'subtype=bbfs', 'default_permissions', 'nosuid', 'nodev', 'noatime']
const SYNC_LIMIT_MS = 30_000

/** Resolves once the mount answers. From then on a synchronous call on it from this thread would deadlock. */
export async function mountFileSystem(
  fs: FileSystem,
  mountpoint: string,
  options: { allowOther: boolean; log: Log },
): Promise<Mount> {
  const failed = (await checkMachine(options)).find((check) => !check.ok)
  if (failed !== undefined)
    throw new UserError(`Cannot mount. ${failed.name}: ${failed.detail}. ${failed.remedy ?? ''}`)
  const path = await emptyFolder(mountpoint)
  const channel = new Channel(
    await loadBinding(),
    path,
    options.allowOther ? [...OPTIONS, 'allow_other'] : OPTIONS,
  )
  const entry = mountsAt(path).at(-1)
  if (entry?.type !== MOUNT_TYPE) {
    channel.close()
    throw new UserError(`${mountpoint} changed while it was being mounted. Try again.`)
  }
  const connection = new Connection(fs, channel, entry, options.log)
  try {
    await statfs(path)
  } catch (error) {
    await detach(path, { lazy: true })
    await connection.end()
    throw error
  }
  return {
    settled: () => connection.invalidator.settled(),
    unmount: ({ force }) => unmount(connection, entry, force),
    ended: connection.ended,
  }
}

async function emptyFolder(mountpoint: string): Promise<string> {
  if ((await inspectMountpoint(mountpoint)) !== 'free') {
    throw new UserError(`Something is already mounted at ${mountpoint}. Unmount it or choose another folder.`)
  }
  const names = await readdir(mountpoint).catch((error: unknown) => {
    throw new UserError(`Cannot mount at ${mountpoint} (${messageOf(error)}). Choose an empty folder.`)
  })
  if (names.length > 0) throw new UserError(`${mountpoint} has files in it. Choose an empty folder.`)
  return realpath(mountpoint)
}

async function unmount(connection: Connection, mount: MountEntry, force: boolean): Promise<void> {
  await connection.replay.suspend()
  try {
    if (!connection.ending) await detachOrExplain(mount, force)
    await connection.end()
  } finally {
    connection.replay.resume()
  }
}

async function detachOrExplain(mount: MountEntry, force: boolean): Promise<void> {
  if (!isVisible(mount)) {
    if (force || !mountsAt(mount.path).some(({ device }) => device === mount.device)) return
    throw new UserError(`Another mount covers ${mount.path}. Unmount that first.`)
  }
  if (force) await runProgram('sync', ['-f', '--', mount.path], SYNC_LIMIT_MS)
  const { ok, stderr } = await detach(mount.path, { lazy: force })
  if (ok || !isVisible(mount)) return
  if (!stderr.includes('busy')) throw new UserError(`Cannot unmount ${mount.path}: ${stderr}`)
  const holders = await findHolders(mount.path)
  const by = holders.length > 0 ? ` by ${holders.join(', ')}` : ''
  throw new UserError(`${mount.path} is in use${by}. Close what is using it, or unmount with --force.`)
}
