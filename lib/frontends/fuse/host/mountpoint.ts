import { readdir, readFile, readlink, realpath } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { UserError } from '../../../base/errors.js'
import { abortConnection, detach } from './detach.js'
import { isVisible, MOUNT_TYPE, mountsAt, type MountEntry } from './mount-table.js'
import { runProgram } from './programs.js'

/** The processes, as `name (pid)`, that work in the mount or have one of its files open or mapped. */
export async function findHolders(mountpoint: string): Promise<string[]> {
  const holders: string[] = []
  for (const pid of await readdir('/proc')) {
    if (!/^\d+$/.test(pid) || !(await holds(pid, mountpoint))) continue
    holders.push(`${(await readText(`/proc/${pid}/comm`)).trim()} (${pid})`)
  }
  return holders
}

async function holds(pid: string, mountpoint: string): Promise<boolean> {
  const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => [])
  const links = ['cwd', 'root', ...descriptors.map((fd) => `fd/${fd}`)]
  const targets = await Promise.all(links.map((link) => readlink(`/proc/${pid}/${link}`).catch(() => '')))
  if (targets.some((target) => `${target}/`.startsWith(`${mountpoint}/`))) return true
  return (await readText(`/proc/${pid}/maps`)).includes(` ${mountpoint}/`)
}

/** Returns '' for a process that has ended or belongs to another user. */
function readText(path: string): Promise<string> {
  return readFile(path, 'utf8').catch(() => '')
}

export type MountpointState = 'free' | 'bbfs' | 'dead' | 'other'

/** On a busy machine, even a dead mount can take seconds to say so. */
const PROBE_LIMIT_MS = 10_000

/** A bbfs mount that is slow to answer counts as alive. It is dead only if the kernel says that it is disconnected. */
export async function inspectMountpoint(path: string): Promise<MountpointState> {
  const mount = await visibleMount(path)
  if (mount === undefined) return 'free'
  if (mount.type !== MOUNT_TYPE) return 'other'
  const { stderr } = await runProgram('stat', ['-f', '--', mount.path], PROBE_LIMIT_MS)
  return /not connected|connection abort/i.test(stderr) ? 'dead' : 'bbfs'
}

/** Removes the bbfs mount at `path`, even if it is in use or stuck. Leaves any other kind of mount alone. */
export async function clearDeadMount(path: string): Promise<void> {
  const mount = await visibleMount(path)
  if (mount?.type !== MOUNT_TYPE) return
  abortConnection(mount)
  if (!isVisible(mount)) return
  const { ok, stderr } = await detach(mount.path, { lazy: true })
  if (!ok && isVisible(mount)) {
    throw new UserError(`Cannot clear the dead mount at ${path} (${stderr}). Remove it with sudo umount -l.`)
  }
}

async function visibleMount(path: string): Promise<MountEntry | undefined> {
  const absolute = resolve(path)
  const direct = mountsAt(absolute).at(-1)
  if (direct !== undefined) return direct
  // Some C libraries cannot resolve a path that ends at a dead mount.
  const canonical = await realpath(absolute)
    .catch(async () => join(await realpath(dirname(absolute)), basename(absolute)))
    .catch(() => absolute)
  return mountsAt(canonical).at(-1)
}
