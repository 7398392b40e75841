import type { Command } from 'commander'
import { count } from '../../../base/count.js'
import { parseCode } from '../../../features/sharing/codes.js'
import type { Context } from '../common/context.js'
import { formatTime, someOf, table } from '../common/output.js'
import { nameAfterVerb, parseDuration, parseLifetime } from '../common/values.js'

const LINK_HELP = `
    Both devices must be mounted. Files already on either one end up on both. A code works
    once, and gives whoever uses it all your files. Spaces and letter case in it do not matter.

    Examples:
      bbfs link                  on a device that you already use
      bbfs link --expires 2h
      bbfs link 2006P-JEJ01-...  on the new device`

const DEVICES_HELP = `
    A removed device keeps the files that it has. It is served no more by any device that has
    heard of the removal, and cannot be linked again. If it may have the only copy of some
    files, a warning names them.

    Examples:
      bbfs devices --json
      bbfs devices remove old-laptop`

export function addDevices(context: Context): void {
  context
    .command('link [CODE...]', 'print a code for another device of yours, or use one', LINK_HELP)
    .option('--expires <DURATION>', 'how long a new code lasts, such as 30m or 2d', parseLifetime)
    .option('--timeout <SECONDS>', 'how long to look for the device that made CODE', parseDuration)
    .action((words: string[], flags: { expires?: number; timeout?: number }, command: Command) => {
      if (words.length === 0) {
        if (flags.timeout !== undefined) command.error('error: --timeout goes with a CODE')
        return printCode(context, flags.expires)
      }
      if (flags.expires !== undefined)
        command.error('error: --expires is for making a code, not for using one')
      return useCode(context, words.join(' '), flags.timeout)
    })

  context
    .command('devices [ACTION...]', 'list your devices, or shut a lost one out', DEVICES_HELP)
    .usage('[options] [remove NAME]')
    .option('--force', 'remove it even if your Team Server cannot be reached')
    .option('--key <KEY>', 'sign with your recovery key, which undoes the removals that the device made')
    .action(async (words: string[], options: RemoveOptions, command: Command) => {
      const device = nameAfterVerb(words, 'remove', command)
      if (device !== undefined) await removeDevice(context, device, options)
      const devices = await context.call('devices', undefined)
      const rows = devices.map(({ id, name, connected, self }) => [
        name,
        id.slice(0, 12),
        self ? 'this device' : connected ? 'connected' : 'not connected',
      ])
      context.output.result(devices, table(rows))
    })
}

type RemoveOptions = { force?: boolean; key?: string }

async function removeDevice(context: Context, device: string, { force, key }: RemoveOptions): Promise<void> {
  const { name, soleCopies } = await context.call('removeDevice', { device, force, key })
  const advice = 'They stay in its folder. If you still have the device, copy them from there.'
  warnOfSoleCopies(context, `${name} is removed`, soleCopies, advice)
}

/** `event` says what has been done to the device or server that may have the only copies. */
export function warnOfSoleCopies(context: Context, event: string, paths: string[], advice: string): void {
  if (paths.length === 0) return
  const warning = `Warning: ${event}, and may have the only copy of ${count(paths.length, 'file')}:`
  context.output.note([warning, ...someOf(paths).map((path) => `  ${path}`), advice].join('\n'))
}

async function printCode(context: Context, lifetimeSeconds: number | undefined): Promise<void> {
  const made = await context.call('createLinkCode', { lifetimeSeconds })
  context.output.code(
    made,
    `On the other device, mount a folder and run:\n  bbfs link ${made.code}\n` +
      `The code works once, until ${formatTime(made.expires)}. Keep this device running until then.`,
  )
}

async function useCode(context: Context, code: string, timeoutSeconds: number | undefined): Promise<void> {
  parseCode(code)
  const linked = await context.call('link', { code, timeoutSeconds })
  context.output.result(linked, [`Linked to ${linked.device}. This is now one of ${linked.user}'s devices.`])
}
