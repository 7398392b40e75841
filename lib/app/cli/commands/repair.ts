import { count } from '../../../base/count.js'
import { UserError } from '../../../base/errors.js'
import type { DamageCause, Finding } from '../../../features/repair/checker.js'
import type { ExportCause, Exported } from '../../../features/repair/exporter.js'
import type { Context } from '../common/context.js'
import { formatBytes } from '../common/output.js'
import { resolveFolder } from '../common/paths.js'

const FSCK_HELP = `
    Reads every chunk and checks every record, commit and checkpoint, mounted or not. Exits with 1
    if anything is damaged. --repair rebuilds a damaged or missing database with no other device.
    Damaged content can be fetched again only while mounted, from a connected device.

    Examples:
      bbfs fsck
      bbfs fsck --repair`

const START_AFRESH =
  'The database cannot be repaired. Save the files with `bbfs export`, and link a new home.'

const EXPORT_HELP = `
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

/** The code for a home with no daemon is most of bbfs, so it is loaded only when it is needed. */
const offline = () => import('../../daemon/offline.js')

export function addRepair(context: Context): void {
  const { output } = context
  context
    .command('fsck', 'check all that this device stores', FSCK_HELP)
    .option('--repair', 'mend what can be mended')
    .action(async ({ repair = false }: { repair?: boolean }) => {
      const running = !!(await context.connect())
      const result = running
        ? await context.call('fsck', { repair })
        : await (await offline()).checkOffline(context.home(), repair, output.progress)
      const { objects, chunks, damage, repaired, causes } = result
      const verdict = damage.length > 0 ? count(damage.length, 'problem') : 'no damage'
      output.result(result, [
        ...repaired.map((finding) => `Repaired ${describeFinding(finding)}`),
        ...damage.map(describeFinding),
        `Checked ${count(objects, 'object')} and ${count(chunks, 'chunk')}: ${verdict}.`,
      ])
      if (damage.length > 0)
        throw new UserError(`There is damage. ${remedies(causes, running, repair).join('\n')}`)
    })

  context
    .command('export <DEST>', 'write all files to an ordinary folder', EXPORT_HELP)
    .action(async (dest: string) => {
      const destination = resolveFolder(dest)
      const client = await context.connect()
      for (const own of [context.home().directory, client?.daemon.mountpoint]) {
        if (own && `${destination}/`.startsWith(`${own}/`))
          throw new UserError(`Cannot export into ${own}, which belongs to bbfs. Give a folder outside it.`)
      }
      const warn = (text: string): void => output.note(`bbfs: ${text}`)
      const result = client
        ? await context.call('export', { destination })
        : await (await offline()).exportOffline(context.home(), destination, output.progress, warn)
      const { files, bytes, failed, skipped } = result
      output.result(result, [
        ...skipped.map((finding) => `Left out ${describeFinding(finding)}`),
        ...failed.map((finding) => `Could not write ${describeFinding(finding)}`),
        `Wrote ${count(files, 'file')} (${formatBytes(bytes)}) to ${destination}.`,
      ])
      const shortfall = describeShortfall(result)
      if (shortfall) throw new UserError(shortfall)
    })
}

function describeFinding({ path, problem }: Finding): string {
  return path === null ? problem : `${path}: ${problem}`
}

/** A line of advice for each kind of damage. */
export function remedies(causes: readonly DamageCause[], running: boolean, repair: boolean): string[] {
  const tried = running && repair
  const fetch = tried
    ? 'No connected device could mend it. Connect another, and run `bbfs fsck --repair` again.'
    : running
      ? 'Run `bbfs fsck --repair` while a device that has a copy is connected.'
      : 'Mount, connect a device that has a copy, and run `bbfs fsck --repair`.'
  const onlyOld = causes.every((cause) => cause === 'old-version')
  const advice: Record<DamageCause, string[]> = {
    content: [fetch, ...(tried ? ['Or restore the files with `bbfs restore` or from a backup.'] : [])],
    'old-version': [
      `${onlyOld ? 'The current files are sound. ' : ''}A damaged old version is listed until it leaves ` +
        'history (see `bbfs config history-days`), or `bbfs fsck --repair` fetches it from a connected device.',
    ],
    draft: ['Overwrite or delete each file whose unpublished changes are damaged.'],
    index: [repair ? START_AFRESH : 'Run `bbfs fsck --repair` to rebuild the indexes.'],
    log: [fetch],
    records: [START_AFRESH],
    journal: ['Check your latest work, then delete the copy of the journal that is named above.'],
    flush: ['Check the disk, then unmount and mount again.'],
    database: [
      `${running ? 'Unmount, and run' : 'Run'} \`bbfs fsck --repair\` to rebuild the database from its recovery copy.`,
    ],
    copy: [
      `${repair ? 'Make room on the disk, and run' : 'Run'} \`bbfs fsck --repair\` to make the recovery copy again.`,
    ],
    lost: [
      repair
        ? 'Whatever is named above was not recovered. Copy it from another device or from a backup.'
        : 'Run `bbfs fsck --repair` to bring back what the commits hold of the lost records.',
    ],
  }
  return [...new Set(causes.flatMap((cause) => advice[cause]))]
}

/** Says what is missing from an export, and what to do. The text is empty if the export is complete. */
export function describeShortfall({ failed, causes }: Exported): string {
  const unwritten = failed.length > 0 ? [`${count(failed.length, 'item')} could not be written.`] : []
  return [...unwritten, ...causes.map((cause) => ADVICE[cause])].join(' ')
}
