import { count } from '../../../base/count.js'
import { UserError } from '../../../base/errors.js'
import type { DamageCause, Finding } from '../../../features/repair/checker.js'
import type { Checked } from '../../../features/repair/maintenance.js'
import type { Context } from '../common/context.js'

const HELP = `
    Reads every chunk and checks every record, commit and checkpoint, mounted or not. Exits with 1
    if anything is damaged. --repair rebuilds a damaged or missing database with no other device.
    Damaged content can be fetched again only while mounted, from a connected device.

    Examples:
      bbfs fsck
      bbfs fsck --repair`

const START_AFRESH =
  'The database cannot be repaired. Save the files with `bbfs export`, and link a new home.'

export function describeFinding({ path, problem }: Finding): string {
  return path === null ? problem : `${path}: ${problem}`
}

export function addFsck(context: Context): void {
  context
    .command('fsck', 'check all that this device stores', HELP)
    .option('--repair', 'mend what can be mended')
    .action(async ({ repair = false }: { repair?: boolean }) => {
      const running = !!(await context.connect())
      const result = running ? await context.call('fsck', { repair }) : await checkHome(context, repair)
      const { objects, chunks, damage, repaired, causes } = result
      const verdict = damage.length > 0 ? count(damage.length, 'problem') : 'no damage'
      context.output.result(result, [
        ...repaired.map((finding) => `Repaired ${describeFinding(finding)}`),
        ...damage.map(describeFinding),
        `Checked ${count(objects, 'object')} and ${count(chunks, 'chunk')}: ${verdict}.`,
      ])
      if (damage.length > 0)
        throw new UserError(`There is damage. ${remedies(causes, running, repair).join('\n')}`)
    })
}

async function checkHome(context: Context, repair: boolean): Promise<Checked> {
  const { checkOffline } = await import('../../daemon/offline.js')
  return checkOffline(context.home(), repair, context.output.progress)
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
