import {
  extensionFile,
  hasExtensionLoader,
  installExtension,
  uninstallExtension,
} from '../../desktop/nautilus.js'
import type { Context } from '../common/context.js'

const HELP = `
    Gives Nautilus (GNOME Files, 43 or later) emblems for sync states, conflicts and on-demand
    files, and a menu for history, pin, evict and share. It serves all of your mounts.

    Example:
      bbfs desktop install && nautilus -q`

const RESTART = 'Run `nautilus -q` and open it again.'

export function addDesktop(context: Context): void {
  const { output } = context
  const desktop = context.command('desktop', 'add bbfs to the file manager', HELP)
  desktop
    .command('install')
    .description('add the Nautilus extension')
    .action(() => {
      installExtension()
      output.result({ file: extensionFile() }, [`Installed the Nautilus extension. ${RESTART}`])
      if (hasExtensionLoader()) return
      output.note(
        'It needs Nautilus 43 or later and nautilus-python. Run: sudo apt-get install python3-nautilus',
      )
    })
  desktop
    .command('uninstall')
    .description('remove the Nautilus extension')
    .action(() => {
      const removed = uninstallExtension()
      output.result({ removed }, [
        removed ? `Removed the Nautilus extension. ${RESTART}` : 'The Nautilus extension is not installed.',
      ])
    })
}
