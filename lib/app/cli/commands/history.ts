import { Option, type Command } from 'commander'
import { count } from '../../../base/count.js'
import { messageOf } from '../../../base/errors.js'
import type { LogEntry } from '../../../features/history/commit-graph.js'
import type { Conflict } from '../../../features/history/conflicts.js'
import type { Restored } from '../../../features/history/restore-writer.js'
import type { Deleted, VersionInfo } from '../../../features/history/versions.js'
import type { Context } from '../common/context.js'
import { drawGraph } from '../common/graph.js'
import { formatBytes, formatTime, table } from '../common/output.js'
import { parseTime, wholeNumber } from '../common/values.js'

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

const CAT_HELP = `
    With --json, the bytes are in "data", in base64.

    Example:
      bbfs cat notes.txt --version 3f9a1c20 | diff - notes.txt`

const LOG_HELP = `
    Newest first. Lines side by side are changes that devices made without seeing each
    other's. PATH chooses the store; the default is your own.

    Example:
      bbfs log --limit 20`

export function addHistory(context: Context): void {
  const { output } = context
  context.command('conflicts', 'list files that have several branches', CONFLICTS_HELP).action(async () => {
    const conflicts = await context.call('conflicts', undefined)
    const hint = 'Read one with `bbfs cat PATH --version V`; choose with `bbfs resolve PATH --keep V`.'
    output.list(conflicts, [...conflicts.flatMap(describeConflict), hint], 'No conflicts.')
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
        output.result({ kept: keep, discarded: discard }, [`${done} of ${path}`])
      },
    )

  context.command('history <PATH>', "list a file's versions", HISTORY_HELP).action(async (path: string) => {
    const versions = await context.call('history', { path: await context.path(path) })
    const rows = versions.map((it) => [
      it.version,
      formatTime(it.time, 'seconds'),
      describeAuthor(it),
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
    const hint = 'Bring one back with `bbfs restore PATH`.'
    output.list(deleted, [...table(trashRows(deleted)), hint], 'The trash is empty.')
  })

  context
    .command('restore <PATH>', 'undelete, or bring back an earlier version or folder', RESTORE_HELP)
    .addOption(new Option('--version <VERSION>', 'as `bbfs history` prints it').conflicts('at'))
    .option('--at <TIME>', 'such as "2h ago", yesterday or "2026-03-14 09:30"')
    .action(async (argument: string, flags: { version?: string; at?: string }, command: Command) => {
      const wrong = (error: unknown): never => command.error(`error: ${messageOf(error)}`)
      const at = flags.at === undefined ? undefined : await parseTime(flags.at).catch(wrong)
      const path = await context.path(argument)
      const result = await context.call('restore', { path, version: flags.version, at })
      output.result(result, [describeRestore(result, at)])
      if (result.unavailable.length === 0) return
      output.note(
        `bbfs: No connected device has the content of ${count(result.unavailable.length, 'file')}, such as ` +
          `"${result.unavailable[0]}". Run this again when more devices are online.`,
      )
      process.exitCode = 1
    })

  context
    .command('cat <PATH>', 'write a file, or one version of it, to standard output', CAT_HELP)
    .option('--version <VERSION>', 'a version or branch, as `bbfs history` or `bbfs conflicts` prints it')
    .action((path: string, { version }: { version?: string }) => cat(context, path, version))

  context
    .command('log [PATH]', "draw the graph of a store's commits", LOG_HELP)
    .option('-n, --limit <COUNT>', 'show only this many commits', wholeNumber(1, 1_000_000_000))
    .action(async (argument: string | undefined, { limit }: { limit?: number }) => {
      const path = argument === undefined ? [] : await context.path(argument)
      const entries = await context.call('log', { path, limit })
      output.result(entries, output.json ? [] : drawGraph(entries, describeCommit))
    })
}

function describeConflict({ path, branches, ancestor }: Conflict): string[] {
  const rows = branches.map((branch) => versionRow(branch, branch.file))
  if (ancestor) rows.push(versionRow(ancestor, '(their common ancestor)'))
  return [path, ...table(rows), '']
}

function versionRow(info: VersionInfo, remark: string): string[] {
  return ['', info.version, describeAuthor(info), formatTime(info.time), formatBytes(info.size), remark]
}

function describeAuthor({ user, device, claimedFrom }: VersionInfo): string {
  return `${user} on ${device}${claimedFrom ? ` (says it is from ${claimedFrom})` : ''}`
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

function describeRestore({ restored, deleted }: Restored, at: number | undefined): string {
  const when = at === undefined ? '' : ` as of ${formatTime(new Date(at).toISOString(), 'seconds')}`
  const added = deleted > 0 ? `, and moved ${count(deleted, 'newer item')} to the trash` : ''
  if (restored > 0) return `Restored ${count(restored, 'item')}${when}${added}.`
  return deleted > 0
    ? `Moved ${count(deleted, 'newer item')} to the trash. Nothing else differs${when}.`
    : `Nothing differs${when}.`
}

async function cat(context: Context, argument: string, version: string | undefined): Promise<void> {
  const path = await context.path(argument)
  const kept: Buffer[] = []
  for (let offset = 0; ;) {
    const piece = await context.call('read', { path, version, offset })
    const bytes = Buffer.from(piece.data, 'base64')
    version = piece.version
    offset += bytes.length
    if (bytes.length === 0) break
    if (context.output.json) kept.push(bytes)
    else if (!(await write(bytes))) return
  }
  context.output.result({ version, data: Buffer.concat(kept).toString('base64') }, [])
}

/** Writes to standard output, and resolves to false if its reader has gone. */
function write(bytes: Buffer): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(bytes, (error) => resolve(!error)))
}

function describeCommit({ id, time, device, summary }: LogEntry): string {
  return `${id.slice(0, 8)}  ${formatTime(time)}  ${device}: ${summary}`
}
