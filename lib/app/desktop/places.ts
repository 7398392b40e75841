import { realpathSync } from 'node:fs'
import { homedir } from 'node:os'
import { isAbsolute, join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** A desktop session has another PATH than a shell, so bbfs is started by absolute paths. */
export const BBFS_COMMAND: readonly string[] = [process.execPath, inPackage('bin/bbfs.js')]

/** The real path of a file of the package. This code may run from a cache that has only symlinks to such files. */
export function inPackage(path: string): string {
  return realpathSync(fileURLToPath(new URL(`../../../${path}`, import.meta.url)))
}

export function dataFolder(): string {
  return userFolder('XDG_DATA_HOME', '.local/share')
}

export function defaultHome(): string {
  return join(dataFolder(), 'bbfs')
}

export function configFolder(): string {
  return userFolder('XDG_CONFIG_HOME', '.config')
}

function userFolder(variable: string, fallback: string): string {
  const value = process.env[variable] ?? ''
  return isAbsolute(value) ? value : join(homedir(), fallback)
}
