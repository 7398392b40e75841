import { spawn, spawnSync } from 'node:child_process'
import { accessSync, constants } from 'node:fs'
import { delimiter, join } from 'node:path'
import { UserError } from '../../../base/errors.js'

const LOCK_IS_HELD = 75

export interface Outcome {
  readonly ok: boolean
  /** Always in English, so that callers can match it. */
  readonly stderr: string
}

/** Looks on the PATH, then in the system's folders, since a service may start with no PATH. */
export function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/bin', '/bin']
  return folders
    .filter((folder) => folder.startsWith('/'))
    .map((folder) => join(folder, name))
    .find((path) => isAccessible(path, constants.X_OK))
}

export function isAccessible(path: string, mode: number): boolean {
  try {
    accessSync(path, mode)
    return true
  } catch {
    return false
  }
}

/** Never rejects. At the time limit it does not wait for the program, which a stuck mount may keep from dying. */
export function runProgram(name: string, args: string[], limitMs?: number): Promise<Outcome> {
  return new Promise((resolve) => {
    const child = spawn(findProgram(name) ?? name, args, {
      cwd: '/',
      env: { ...process.env, LC_ALL: 'C' },
      stdio: ['ignore', 'ignore', 'pipe'],
    })
    const giveUp = (): void => {
      child.kill('SIGKILL')
      child.stderr.destroy()
      child.unref()
      resolve({ ok: false, stderr: `${name} did not finish` })
    }
    const timer = limitMs === undefined ? undefined : setTimeout(giveUp, limitMs)
    let stderr = ''
    child.stderr.on('data', (data: Buffer) => (stderr += data.toString()))
    child.on('error', (error) => (stderr += error.message))
    child.on('close', (code) => {
      clearTimeout(timer)
      resolve({ ok: code === 0, stderr: stderr.trim() })
    })
  })
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0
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
