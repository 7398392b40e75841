import type { Command } from 'commander'
import { parseCode } from '../../../features/sharing/codes.js'
import { LOOPBACK } from '../../../net/settings.js'
import type { Context } from '../common/context.js'
import { formatTime, table } from '../common/output.js'
import { addNetworkFlags, daemonOptions, startDaemon, type DaemonFlags } from '../common/start.js'
import { nameAfterVerb, parseDeviceName, parseDuration, parseLifetime, parsePort } from '../common/values.js'
import { warnOfSoleCopies } from './devices.js'

const SERVER_HELP = `
    A Team Server keeps a copy of everything of each user who enrolls it, and passes changes
    between devices that are never online together. It needs no FUSE and can change nothing.
    Servers joined with \`bbfs link\` form a farm. \`bbfs unmount\` stops it.

    Example:
      bbfs server --name attic --home /srv/bbfs`

const ENROLL_HELP = `
    The server can then read all your files, present and future, shared folders included.

    Example:
      bbfs enroll                  on your device
      bbfs join 2806P-JEJ01-...    on the server`

const SERVERS_HELP = `
    A dismissed server gets nothing more. What it has stays until its operator drops you.
    If you keep files on demand, pin them first: the server may have the only copy.

    Examples:
      bbfs servers
      bbfs servers dismiss attic`

const USERS_HELP = `
    Dropping a user deletes the farm's copy of their files.

    Examples:
      bbfs users
      bbfs users drop 3fa9c1`

const KEY_HELP = `
    Write the key down, and keep it away from your devices. Whoever has it can read and change
    all your files. Making a new one ends the old.

    Example:
      bbfs recovery-key`

const RECOVER_HELP = `
    For when you have lost every device. Afterwards, shut the lost ones out with
    \`bbfs devices remove\`.

    Example:
      bbfs mount ~/Shared && bbfs recover 3006P-JEJ01-...`

const BOOTSTRAP_HELP = `
    Prints HOST:PORT once devices can use it, and runs until it is interrupted. It introduces
    devices to each other and sees none of their files. It takes UDP port PORT and the next three.

    Example:
      bbfs bootstrap --host 192.0.2.7 --port 49737
      bbfs mount ~/Shared --bootstrap 192.0.2.7:49737    on each device`

export function addServer(context: Context): void {
  const { output } = context
  const server = context
    .command('server', 'start a headless Team Server', SERVER_HELP)
    .option('--name <NAME>', 'what devices call this server (default: the host name)', parseDeviceName)
    .option('--foreground', 'stay in the foreground, and log to standard error too')
  addNetworkFlags(server).action(async (flags: DaemonFlags) => {
    const started = (pid: number): void => output.result({ pid }, ['The Team Server is running.'])
    await startDaemon(context, daemonOptions(context, flags), flags, started)
  })

  context
    .command('enroll', 'print a code with which a Team Server backs up all your files', ENROLL_HELP)
    .option('--expires <DURATION>', 'how long the code lasts (default: 7d)', parseLifetime)
    .action(async ({ expires }: { expires?: number }) => {
      const made = await context.call('enroll', { lifetimeSeconds: expires })
      output.code(
        made,
        `On the server, run:\n  bbfs join ${made.code}\nThe code works once, until ${formatTime(made.expires)}. ` +
          'Afterwards run `bbfs recovery-key` here, and write the key down.',
      )
    })

  context
    .command('servers [ACTION...]', 'list your Team Servers, or dismiss one', SERVERS_HELP)
    .usage('[options] [dismiss NAME]')
    .action(async (words: string[], _: unknown, command: Command) => {
      const name = nameAfterVerb(words, 'dismiss', command)
      if (name !== undefined) await dismissServer(context, name)
      const servers = await context.call('servers', undefined)
      const rows = servers.map(({ id, devices, connected }) => [
        devices.join(', '),
        id.slice(0, 12),
        connected ? 'connected' : 'not connected',
      ])
      output.list(servers, table(rows), 'You have no Team Server. See: bbfs enroll --help')
    })

  context
    .command('users [ACTION...]', "list a Team Server's users, or drop one", USERS_HELP)
    .usage('[options] [drop USER]')
    .action(async (words: string[], _: unknown, command: Command) => {
      const user = nameAfterVerb(words, 'drop', command)
      if (user !== undefined) await context.call('dropUser', { user })
      const users = await context.call('users', undefined)
      const rows = users.map((it) => [
        it.name,
        it.id.slice(0, 12),
        it.dismissed ? 'has dismissed this server' : it.connected ? 'connected' : 'not connected',
        it.devices.join(', '),
      ])
      output.list(users, table(rows), 'No user has enrolled this server. See: bbfs enroll --help')
    })

  context
    .command('recovery-key', 'make a key that gets your files back from a Team Server', KEY_HELP)
    .action(async () => {
      const made = await context.call('makeRecoveryKey', undefined)
      output.result(made, [made.key])
      const advice = made.delivered
        ? 'With it, `bbfs recover` on a new device gets everything back.'
        : 'It works once a Team Server has heard of it, and none is connected now.'
      output.note(`\nWrite this down. ${advice}`)
    })

  context
    .command('recover <KEY...>', 'make this new device yours with a recovery key', RECOVER_HELP)
    .option('--timeout <SECONDS>', 'how long to look for the server', parseDuration)
    .action(async (words: string[], { timeout }: { timeout?: number }) => {
      parseCode(words.join(' '))
      const result = await context.call('recover', { key: words.join(' '), timeoutSeconds: timeout })
      output.result(result, [
        `This is now one of ${result.user}'s devices. The files are coming from ${result.device}; see \`bbfs wait\`.`,
      ])
    })

  context
    .command('bootstrap', 'run a private DHT, for use in place of the public one', BOOTSTRAP_HELP)
    .option('--host <HOST>', 'the IPv4 address at which devices reach this machine', LOOPBACK)
    .option('--port <PORT>', 'a UDP port, or 0 for any free one', parsePort, 49737)
    .action(async (wanted: { host: string; port: number }) => {
      const { startPrivateDht } = await import('../../../net/private-dht.js')
      const dht = await startPrivateDht(wanted)
      const { host, port } = dht.address
      await new Promise((resolve) => {
        process.once('SIGINT', resolve).once('SIGTERM', resolve)
        output.result({ address: `${host}:${port}`, host, port }, [`${host}:${port}`])
      })
      await dht.close()
    })
}

async function dismissServer(context: Context, server: string): Promise<void> {
  const { name, soleCopies } = await context.call('dismissServer', { server })
  const advice = 'To get them back, enroll it again and pin them, before its operator drops you.'
  warnOfSoleCopies(context, `${name} is dismissed`, soleCopies, advice)
}
