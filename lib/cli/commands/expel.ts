import type { Command } from 'commander'
import type { Context } from '../context.js'

const EXPEL_HELP = `
    Frees the space here; other devices keep the files. It refuses while this device holds
    content that no other does. With no PATH, lists what is expelled.

    Examples:
      bbfs expel ~/Shared/videos
      bbfs expel`

const ADMIT_HELP = `
    The files are fetched in the background, with any changes made meanwhile.

    Example:
      bbfs admit ~/Shared/videos && bbfs wait`

export function addExpel(context: Context): void {
  const { output } = context
  context
    .command('expel [PATH]', 'take a file or folder off this device only', EXPEL_HELP)
    .option('--force', 'go ahead even if no other device is known to hold the content')
    .action(async (path: string | undefined, { force = false }: { force?: boolean }, command: Command) => {
      if (path !== undefined) await context.call('expel', { path: await context.path(path), force })
      else if (force) command.error('error: --force goes with a PATH')
      const expelled = await context.call('expelled', undefined)
      output.result(
        expelled,
        path === undefined
          ? expelled
          : [
              `Expelled ${path}. \`bbfs admit\` brings ${force ? 'back what other devices have' : 'it back'}.`,
            ],
      )
    })

  context
    .command('admit <PATH>', 'bring back something that was expelled', ADMIT_HELP)
    .action(async (path: string) => {
      await context.call('admit', { path: await context.path(path) })
      output.result(await context.call('expelled', undefined), [`Admitted ${path}`])
    })
}
