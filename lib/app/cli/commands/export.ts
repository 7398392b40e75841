import { count } from '../../../base/count.js'
import { UserError } from '../../../base/errors.js'
import type { ExportCause, Exported } from '../../../features/repair/exporter.js'
import type { Context } from '../common/context.js'
import { formatBytes } from '../common/format.js'
import { resolveFolder } from '../common/paths.js'
import { describeFinding } from './fsck.js'

const HELP = `
    Needs neither FUSE nor a daemon, and works while one runs. DEST must be new or empty.
    Names whatever it cannot write, goes on, and then exits with 1.

    Example:
      bbfs export /media/usb/shared`

const ADVICE: Record<ExportCause, string> = {
  damaged: 'There is damage in the home: run `bbfs fsck`.',
  absent: 'For what is not on this device, export while mounted and connected to a device that has it.',
  destination: 'The destination refused a write: check its room and what it allows.',
  journal:
    'A journal was damaged, so the last changes before a restart may be missing from the export. ' +
    'Check your latest work, and see `bbfs fsck`.',
}

/** Says what is missing from an export, and what to do. The text is empty if the export is complete. */
export function describeShortfall({ failed, causes }: Exported): string {
  const unwritten = failed.length > 0 ? [`${count(failed.length, 'item')} could not be written.`] : []
  return [...unwritten, ...causes.map((cause) => ADVICE[cause])].join(' ')
}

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
      const shortfall = describeShortfall(result)
      if (shortfall) throw new UserError(shortfall)
    })
}

async function exportHome(context: Context, destination: string): Promise<Exported> {
  const { exportOffline } = await import('../../daemon/offline.js')
  const { output } = context
  return exportOffline(context.home(), destination, output.progress, (text) => output.note(`bbfs: ${text}`))
}
