import { spawnSync } from 'node:child_process'
import { closeSync, constants, openSync, readFileSync, writeSync } from 'node:fs'
import { readdir, readFile, readlink, realpath } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { UserError } from '../../../base/errors.js'
import { findProgram, isRoot, runProgram, type Outcome } from './programs.js'

export const MOUNT_TYPE = 'fuse.bbfs'

export interface MountEntry {
  readonly path: string
  readonly type: string
  /** `major:minor`. Another mount may be given the same one after this has ended. */
  readonly device: string
}

/** The mounts at a canonical path, the visible one last. This reads only /proc, so a stuck mount cannot hang it. */
export function mountsAt(path: string): MountEntry[] {
  const wanted = Buffer.from(path).toString('latin1')
  return readFileSync('/proc/self/mountinfo', 'latin1')
    .split('\n')
    .map((line) => line.split(' '))
    .filter((fields) => unescape(fields[4] ?? '') === wanted)
    .map((fields) => ({ path, device: fields[2] ?? '', type: fields[fields.indexOf('-', 6) + 1] ?? '' }))
}

export function isVisible(mount: MountEntry): boolean {
  const top = mountsAt(mount.path).at(-1)
  return top?.device === mount.device && top.type === mount.type
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)))
}

const UMOUNT_OPTIONS = ['--no-canonicalize', '--internal-only']

/** Unmounts from another process, because unmounting may send requests that this one has to serve. */
export function detach(path: string, options: { lazy: boolean }): Promise<Outcome> {
  return isRoot()
    ? runProgram('umount', [...UMOUNT_OPTIONS, ...(options.lazy ? ['--lazy'] : []), '--', path])
    : runProgram('fusermount', [options.lazy ? '-uz' : '-u', '--', path])
}

/** Fails every waiting request, which frees the locks that their callers hold. It may also unmount. */
export function abortConnection(mount: MountEntry): void {
  prepareAbort(mount)()
}

/** Returns a function that aborts this connection, even after its mount has been detached. Call it once at most. */
export function prepareAbort(mount: MountEntry): () => void {
  const control = openAbortFile(mount)
  return () => {
    if (control !== undefined) {
      writeSync(control, '1')
      closeSync(control)
    } else if (isRoot() && isVisible(mount)) {
      const args = [...UMOUNT_OPTIONS, '--force', '--', mount.path]
      spawnSync(findProgram('umount') ?? 'umount', args, { cwd: '/', stdio: 'ignore', timeout: 5000 })
    }
  }
}

/** Opens the connection's control file in /sys, which containers often lack. */
function openAbortFile(mount: MountEntry): number | undefined {
  if (!isVisible(mount)) return undefined
  try {
    return openSync(`/sys/fs/fuse/connections/${mount.device.replace(/^0:/, '')}/abort`, constants.O_WRONLY)
  } catch {
    return undefined
  }
}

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

type MountpointState = 'free' | 'bbfs' | 'dead' | 'other'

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
