import { spawnSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { messageOf, UserError } from '../../../base/errors.js'
import { buildBinding, INSTALL_BUILD_TOOLS } from './native-build.js'
import { findProgram } from './programs.js'

export type Watch = object & { readonly brand: 'watch' }

/** What native-notes/inode-channel.patch adds to fuse-native. A negative result is an errno. */
export interface Binding {
  channel_mount(mountpoint: Buffer, options: Buffer): number
  channel_watch(fd: number, onReadable: () => void): Watch
  channel_unwatch(watch: Watch): void
  channel_receive(fd: number, buffer: Buffer, spinMicroseconds: number): number
  channel_reply(fd: number, id: number, errno: number, body: Buffer): number
  channel_notify(fd: number, messages: Buffer): Promise<number>
}

const LOCK_IS_HELD = 75

export async function loadBinding(): Promise<Binding> {
  const path = await buildBinding()
  try {
    return createRequire(import.meta.url)(path) as Binding
  } catch (error) {
    throw new UserError(`Cannot load the FUSE binding. Run: ${INSTALL_BUILD_TOOLS}\n${messageOf(error)}`)
  }
}

/**
 * Takes an exclusive lock that lasts until `fd` is closed, or returns false if another holds it.
 * The lock belongs to the open file, so it outlives the `flock` program, and it needs no FUSE and no compiler.
 */
export function tryLock(fd: number): boolean {
  const program = findProgram('flock')
  if (program === undefined) throw new UserError('flock is missing. Run: sudo apt-get install util-linux')
  const { status, stderr, error } = spawnSync(program, ['-x', '-n', '-E', String(LOCK_IS_HELD), '3'], {
    cwd: '/',
    stdio: ['ignore', 'ignore', 'pipe', fd],
  })
  if (status === 0 || status === LOCK_IS_HELD) return status === 0
  throw error ?? new Error(`Cannot lock: ${stderr.toString().trim()}`)
}
