import { Option, type Command } from 'commander'
import type { Conflict } from '../../../features/history/conflicts.js'
import type { VersionInfo } from '../../../features/history/labels.js'
import type { Context } from '../common/context.js'
import { formatBytes, formatTime, table } from '../common/format.js'

const CONFLICTS_HELP = `
    A file that was changed on two devices at once has a branch for each change. One shows
    at the file's own name and the others beside it, until someone resolves the conflict.

    Example:
      bbfs conflicts`

const RESOLVE_HELP = `
    VERSION is as \`bbfs conflicts\` prints it. The choice applies on every device.

    Examples:
      bbfs resolve notes.txt --keep 3f9a1c20
      bbfs resolve notes.txt --discard 77b0e4d1`

export function addConflicts(context: Context): void {
  context.command('conflicts', 'list files that have several branches', CONFLICTS_HELP).action(async () => {
    const conflicts = await context.call('conflicts', undefined)
    const hint = 'Read one with `bbfs cat PATH --version V`; choose with `bbfs resolve PATH --keep V`.'
    context.output.result(
      conflicts,
      conflicts.length > 0 ? [...conflicts.flatMap(describe), hint] : ['No conflicts.'],
    )
  })

  context
    .command('resolve <PATH>', 'end a conflict, or drop one of its branches', RESOLVE_HELP)
    .addOption(new Option('--keep <VERSION>', 'keep this branch and drop the others').conflicts('discard'))
    .option('--discard <VERSION>', 'drop this branch')
    .action(
      async (path: string, { keep, discard }: { keep?: string; discard?: string }, command: Command) => {
        if (!keep && !discard) command.error('error: give --keep VERSION or --discard VERSION')
        await context.call('resolve', { path: await context.path(path), keep, discard })
        const done = keep ? `Kept version ${keep}` : `Discarded version ${discard}`
        context.output.result({ kept: keep, discarded: discard }, [`${done} of ${path}`])
      },
    )
}

function describe({ path, branches, ancestor }: Conflict): string[] {
  const rows = branches.map((branch) => row(branch, branch.file))
  if (ancestor) rows.push(row(ancestor, '(their common ancestor)'))
  return [path, ...table(rows), '']
}

function row({ version, device, user, time, size }: VersionInfo, remark: string): string[] {
  return ['', version, `${user} on ${device}`, formatTime(time), formatBytes(size), remark]
}
