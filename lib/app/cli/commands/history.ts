import { Option, type Command } from 'commander'
import { count } from '../../../base/count.js'
import { messageOf } from '../../../base/errors.js'
import type { Restored } from '../../../features/history/restore-writer.js'
import type { Deleted } from '../../../features/history/trash.js'
import type { Context } from '../common/context.js'
import { formatBytes, formatTime, table } from '../common/format.js'
import { parseTime } from '../common/time.js'

const HISTORY_HELP = `
    Lists the versions from all devices, newest first. One that is not on this device is fetched
    when you read or restore it. You can also browse them in .bbfs/history at the top of the mount.

    Example:
      bbfs history notes.txt`

const TRASH_HELP = `
    Deleted files are kept for \`bbfs config history-days\`. You can also browse them in
    .bbfs/trash at the top of the mount.

    Example:
      bbfs trash`

const RESTORE_HELP = `
    With no option it undeletes a file or a folder. With --at, a folder becomes as it was, and
    what has been added since goes to the trash. What a restore replaces can be restored in turn.
    A file that was in conflict comes back with all of its branches.

    Examples:
      bbfs restore ~/Shared/photos
      bbfs restore notes.txt --version 3f9a1c20
      bbfs restore ~/Shared/thesis --at "2h ago"
      bbfs restore ~/Shared --at "2026-03-14 09:30"`

export function addHistory(context: Context): void {
  const { output } = context
  context.command('history <PATH>', "list a file's versions", HISTORY_HELP).action(async (path: string) => {
    const versions = await context.call('history', { path: await context.path(path) })
    const rows = versions.map((it) => [
      it.version,
      formatTime(it.time, 'seconds'),
      `${it.user} on ${it.device}`,
      formatBytes(it.size),
      [...(it.current ? ['current'] : []), ...(it.local ? [] : ['not on this device'])].join(', '),
    ])
    output.result(versions, table(rows))
    if (!versions.at(-1)?.olderUnlisted) return
    output.note(
      'bbfs: Older versions are not listed: this device does not have their list, and no connected device does. ' +
        'Run this again when more devices are online.',
    )
    process.exitCode = 1
  })

  context.command('trash', 'list what was deleted and can be restored', TRASH_HELP).action(async () => {
    const deleted = await context.call('trash', undefined)
    output.result(
      deleted,
      deleted.length > 0
        ? [...table(trashRows(deleted)), 'Bring one back with `bbfs restore PATH`.']
        : ['The trash is empty.'],
    )
  })

  context
    .command('restore <PATH>', 'undelete, or bring back an earlier version or folder', RESTORE_HELP)
    .addOption(new Option('--version <VERSION>', 'as `bbfs history` prints it').conflicts('at'))
    .option('--at <TIME>', 'such as "2h ago", yesterday or "2026-03-14 09:30"')
    .action(async (path: string, flags: { version?: string; at?: string }, command: Command) => {
      const wrong = (error: unknown): never => command.error(`error: ${messageOf(error)}`)
      const at = flags.at === undefined ? undefined : await parseTime(flags.at).catch(wrong)
      const result = await context.call('restore', {
        path: await context.path(path),
        version: flags.version,
        at,
      })
      output.result(result, [summary(result, at)])
      if (result.unavailable.length === 0) return
      output.note(
        `bbfs: No connected device has the content of ${count(result.unavailable.length, 'file')}, such as ` +
          `"${result.unavailable[0]}". Run this again when more devices are online.`,
      )
      process.exitCode = 1
    })
}

/** The lines of `bbfs trash`. What lay in a deleted folder gets no line of its own, and is counted with the folder. */
function trashRows(deleted: Deleted[]): string[][] {
  const inside = new Map(deleted.filter(({ folder }) => folder).map(({ path }) => [path, 0]))
  const tops = deleted.filter(({ path }) => {
    const names = path.split('/')
    const top = names
      .slice(1)
      .map((_, depth) => names.slice(0, depth + 1).join('/'))
      .find((above) => inside.has(above))
    if (top !== undefined) inside.set(top, (inside.get(top) ?? 0) + 1)
    return top === undefined
  })
  return tops.map(({ path, time, device, folder }) => [
    formatTime(time, 'seconds'),
    device,
    folder ? `${path}/ (${count(inside.get(path) ?? 0, 'item')})` : path,
  ])
}

function summary({ restored, deleted }: Restored, at: number | undefined): string {
  const when = at === undefined ? '' : ` as of ${formatTime(new Date(at).toISOString(), 'seconds')}`
  const added = deleted > 0 ? `, and moved ${count(deleted, 'newer item')} to the trash` : ''
  if (restored > 0) return `Restored ${count(restored, 'item')}${when}${added}.`
  return deleted > 0
    ? `Moved ${count(deleted, 'newer item')} to the trash. Nothing else differs${when}.`
    : `Nothing differs${when}.`
}
