/** Installs the Nautilus extension, whose sources are in lib/app/desktop/nautilus, for this user. */
import { cpSync, existsSync, readdirSync, rmSync, utimesSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { messageOf, UserError } from '../../base/errors.js'
import { BBFS_COMMAND, dataFolder, inPackage } from './places.js'

const SOURCES = inPackage('lib/app/desktop/nautilus')
const EMBLEMS = inPackage('lib/app/desktop/emblems')
const EXTENSIONS = 'nautilus-python/extensions'
const THEME = 'icons/hicolor'
const THEME_EMBLEMS = `${THEME}/scalable/emblems`

export function extensionFile(): string {
  return join(dataFolder(), EXTENSIONS, 'bbfs_nautilus.py')
}

export function installExtension(): void {
  const data = dataFolder()
  try {
    uninstallExtension()
    const filter = (path: string): boolean => basename(path) !== '__pycache__'
    cpSync(SOURCES, join(data, EXTENSIONS), { recursive: true, filter })
    writeFileSync(join(data, EXTENSIONS, 'bbfs_desktop/command.json'), JSON.stringify(BBFS_COMMAND))
    cpSync(EMBLEMS, join(data, THEME_EMBLEMS), { recursive: true })
    // GTK trusts an icon cache that is newer than the theme's folder.
    utimesSync(join(data, THEME), new Date(), new Date())
  } catch (error) {
    throw new UserError(`Cannot install under ${data} (${messageOf(error)}). Check who owns that folder.`)
  }
}

/** Returns whether it was installed. */
export function uninstallExtension(): boolean {
  const installed = existsSync(extensionFile())
  const paths = [
    extensionFile(),
    join(dataFolder(), EXTENSIONS, 'bbfs_desktop'),
    ...readdirSync(EMBLEMS).map((name) => join(dataFolder(), THEME_EMBLEMS, name)),
  ]
  for (const path of paths) rmSync(path, { recursive: true, force: true })
  return installed
}

/** Whether nautilus-python is in one of the places where distributions put it. */
export function hasExtensionLoader(): boolean {
  const multiarch = readdirSync('/usr/lib').filter((name) => name.includes('-linux-'))
  return ['/usr/lib', '/usr/lib64', ...multiarch.map((name) => join('/usr/lib', name))].some((folder) =>
    existsSync(join(folder, 'nautilus/extensions-4/libnautilus-python.so')),
  )
}
