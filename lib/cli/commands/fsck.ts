import type { Checked, Finding } from '../../daemon/api.js'
import { count } from '../../model/count.js'
import { UserError } from '../../model/errors.js'
import type { Context } from '../context.js'

const HELP = `
    Reads every chunk and checks every object, commit and checkpoint, mounted or not. Exits with 1
    if anything is damaged. It can be fetched again only while mounted, from a connected device.

    Examples:
      bbfs fsck
      bbfs fsck --repair`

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
      const { objects, chunks, damage, repaired } = result
      const verdict = damage.length > 0 ? count(damage.length, 'problem') : 'no damage'
      context.output.result(result, [
        ...repaired.map((finding) => `Repaired ${describeFinding(finding)}`),
        ...damage.map(describeFinding),
        `Checked ${count(objects, 'object')} and ${count(chunks, 'chunk')}: ${verdict}.`,
      ])
      if (damage.length > 0) throw new UserError(`There is damage. ${remedy(running, repair)}`)
    })
}

async function checkHome(context: Context, repair: boolean): Promise<Checked> {
  const { checkOffline } = await import('../../maintenance/offline.js')
  return checkOffline(context.home(), repair, context.output.progress)
}

function remedy(running: boolean, repair: boolean): string {
  if (!running) return 'Mount, connect a device that has a copy, and run `bbfs fsck --repair`.'
  if (!repair) return 'Run `bbfs fsck --repair` while a device that has a copy is connected.'
  return 'No connected device could mend it. Connect another, or restore the files with `bbfs restore` or from a backup.'
}
