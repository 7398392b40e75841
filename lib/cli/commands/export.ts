import type { Exported } from '../../daemon/api.js'
import { count } from '../../model/count.js'
import { UserError } from '../../model/errors.js'
import type { Context } from '../context.js'
import { formatBytes } from '../format.js'
import { resolveFolder } from '../paths.js'
import { describeFinding } from './fsck.js'

const HELP = `
    Needs neither FUSE nor a daemon, and works while one runs. DEST must be new or empty.
    Names whatever it cannot write, goes on, and then exits with 1.

    Example:
      bbfs export /media/usb/shared`

export function addExport(context: Context): void {
  context
    .command('export <DEST>', 'write all files to an ordinary folder', HELP)
    .action(async (dest: string) => {
      const destination = resolveFolder(dest)
      const client = await context.connect()
      for (const own of [context.home().directory, client?.daemon.mountpoint]) {
        if (own && `${destination}/`.startsWith(`${own}/`))
          throw new UserError(`Cannot export into ${own}, which belongs to bbfs. Give a folder outside it.`)
      }
      const result = client
        ? await context.call('export', { destination })
        : await exportHome(context, destination)
      const { files, bytes, failed, skipped } = result
      context.output.result(result, [
        ...skipped.map((finding) => `Left out ${describeFinding(finding)}`),
        ...failed.map((finding) => `Could not write ${describeFinding(finding)}`),
        `Wrote ${count(files, 'file')} (${formatBytes(bytes)}) to ${destination}.`,
      ])
      if (failed.length > 0) {
        throw new UserError(
          `${count(failed.length, 'item')} could not be written. ` +
            'Check the room in the destination, or export while a device that has them is connected.',
        )
      }
    })
}

async function exportHome(context: Context, destination: string): Promise<Exported> {
  const { exportOffline } = await import('../../maintenance/offline.js')
  const { output } = context
  return exportOffline(context.home(), destination, output.progress, (text) => output.note(`bbfs: ${text}`))
}
