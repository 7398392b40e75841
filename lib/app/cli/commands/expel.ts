import type { Command } from 'commander'
import { count } from '../../../base/count.js'
import type { KeptPast } from '../../../features/selective/expulsion.js'
import type { Context } from '../common/context.js'
import { formatBytes, someOf } from '../common/output.js'

const EXPEL_HELP = `
    Frees the space here; other devices keep the files. It refuses while this device holds
    files that no other does. Old versions and deleted files that no other has stay on disk.
    With no PATH, lists what is expelled.

    Examples:
      bbfs expel ~/Shared/videos
      bbfs expel`

const ADMIT_HELP = `
    The files are fetched in the background, with any changes made meanwhile.

    Example:
      bbfs admit ~/Shared/videos && bbfs wait`

const EVICT_HELP = `
    The files stay listed, and are fetched when read. It refuses while this device holds
    files that no other keeps. Old versions and deleted files that no other has stay on disk.

    Example:
      bbfs evict ~/Shared/videos`

const PIN_HELP = `
    Returns once the files are here. They are then kept up to date, and work offline.

    Example:
      bbfs pin ~/Shared/videos/holiday`

export function addExpel(context: Context): void {
  const { output } = context
  context
    .command('expel [PATH]', 'take a file or folder off this device only', EXPEL_HELP)
    .option('--force', 'go ahead even if no other device is known to hold the content')
    .action(async (path: string | undefined, { force = false }: { force?: boolean }, command: Command) => {
      if (path === undefined && force) command.error('error: --force goes with a PATH')
      if (path === undefined) {
        const expelled = await context.call('expelled', undefined)
        return output.result(expelled, expelled)
      }
      const { kept } = await context.call('expel', { path: await context.path(path), force })
      output.result(await context.call('expelled', undefined), [
        `Expelled ${path}. \`bbfs admit\` brings ${force ? 'back what other devices have' : 'it back'}.`,
        ...describeKept(kept),
      ])
      // The JSON value is a plain list of paths, so the versions that were kept go to standard error.
      if (output.json && kept.length > 0) output.note(describeKept(kept).join('\n'))
    })

  context
    .command('admit <PATH>', 'bring back something that was expelled', ADMIT_HELP)
    .action(async (path: string) => {
      await context.call('admit', { path: await context.path(path) })
      output.result(await context.call('expelled', undefined), [`Admitted ${path}`])
    })

  context
    .command('evict <PATH>', 'free the space of a file or folder, and keep it listed', EVICT_HELP)
    .option('--force', 'go ahead even if no other device is known to keep the content')
    .action(async (path: string, { force = false }: { force?: boolean }) => {
      const { kept } = await context.call('evict', { path: await context.path(path), force })
      output.result({ presence: 'on-demand', kept }, [
        `Evicted ${path}. It is fetched when read.`,
        ...describeKept(kept),
      ])
    })

  context
    .command('pin <PATH>', 'keep a file or folder whole on this device', PIN_HELP)
    .action(async (path: string) => {
      const { missingFiles } = await context.call('pin', { path: await context.path(path) })
      const rest =
        missingFiles > 0
          ? ` ${count(missingFiles, 'file')} will come when a device that has ${missingFiles === 1 ? 'it' : 'them'} is online.`
          : ''
      output.result({ presence: 'pinned', missingFiles }, [`Pinned ${path}.${rest}`])
    })
}

function describeKept(kept: readonly KeptPast[]): string[] {
  if (kept.length === 0) return []
  const files = kept.map(
    ({ path, deleted, versions, bytes }) =>
      `${path}: ${deleted ? `deleted, ${count(versions, 'version')}` : count(versions, 'old version')}, ${formatBytes(bytes)}`,
  )
  return [
    'Kept on this device, because no connected device has them:',
    ...someOf(files).map((line) => `  ${line}`),
    'They stay until they expire from history. To drop them now, run this again with --force.',
  ]
}
