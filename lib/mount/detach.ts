import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { isRoot } from './checks.js'
import { isVisible, type MountEntry } from './mount-table.js'
import { findProgram, type Outcome, runProgram } from './programs.js'

const UMOUNT_OPTIONS = ['--no-canonicalize', '--internal-only']

/** In another process, because unmounting may send requests that this one has to serve. */
export function detach(path: string, options: { lazy: boolean }): Promise<Outcome> {
  return isRoot()
    ? runProgram('umount', [...UMOUNT_OPTIONS, ...(options.lazy ? ['--lazy'] : []), '--', path])
    : runProgram('fusermount', [options.lazy ? '-uz' : '-u', '--', path])
}

/** Fails every waiting request, which frees the locks that their callers hold. It may also unmount. */
export function abortConnection(mount: MountEntry): void {
  if (!isVisible(mount)) return
  try {
    writeFileSync(`/sys/fs/fuse/connections/${mount.device.replace(/^0:/, '')}/abort`, '1', { flag: 'r+' })
  } catch {
    // Containers often lack that folder. The only other way is open to root alone.
    if (!isRoot()) return
    const args = [...UMOUNT_OPTIONS, '--force', '--', mount.path]
    spawnSync(findProgram('umount') ?? 'umount', args, { cwd: '/', stdio: 'ignore', timeout: 5000 })
  }
}
