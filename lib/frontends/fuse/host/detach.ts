import { spawnSync } from 'node:child_process'
import { closeSync, constants, openSync, writeSync } from 'node:fs'
import { isRoot } from './checks.js'
import { isVisible, type MountEntry } from './mount-table.js'
import { findProgram, runProgram, type Outcome } from './programs.js'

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
