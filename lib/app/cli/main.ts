import { readFileSync } from 'node:fs'
import { Command, CommanderError } from 'commander'
import { messageOf, UserError } from '../../base/errors.js'
import { printableLines } from '../../base/printable.js'
import { addConfig } from './commands/config.js'
import { addDesktop } from './commands/desktop.js'
import { addDevices } from './commands/devices.js'
import { addDoctor } from './commands/doctor.js'
import { addExpel } from './commands/expel.js'
import { addHistory } from './commands/history.js'
import { addMount } from './commands/mount.js'
import { addRepair } from './commands/repair.js'
import { addServer } from './commands/server.js'
import { addShare } from './commands/share.js'
import { addStatus } from './commands/status.js'
import { addUi } from './commands/ui.js'
import { Context } from './common/context.js'
import { Output } from './common/output.js'
import { readArguments } from './common/paths.js'

const FAILED = 1
const WRONG_USAGE = 2

const COMMANDS = [
  addMount,
  addDevices,
  addShare,
  addStatus,
  addExpel,
  addHistory,
  addUi,
  addConfig,
  addRepair,
  addServer,
  addDesktop,
  addDoctor,
]

const GETTING_STARTED = `
Getting started:
  bbfs mount ~/Shared     on each device
  bbfs link               on the first; prints a code
  bbfs link CODE          on the second`

const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')
const output = new Output()
const program = new Command('bbfs')
  .description('A shared folder with no server.')
  .option('--home <DIR>', "this device's state (default: $BBFS_HOME, or ~/.local/share/bbfs)")
  .option(
    '--bootstrap <HOST:PORT,...>',
    'a private DHT, or "none" (default: $BBFS_BOOTSTRAP, or the public DHT)',
  )
  .option('--no-lan', 'send no multicast on the local network (or BBFS_LAN=off)')
  .option('--json', 'print one JSON value')
  // A global `--version` would swallow that of `cat --version V`, so the option is only `-V`.
  .option('-V', 'print the release of bbfs (also: bbfs --version)')
  .on('option:json', () => (output.json = true))
  .on('option:V', printRelease)
  .configureHelp({ showGlobalOptions: true })
  .configureOutput({ writeErr: (text) => process.stderr.write(printableLines(text)) })
  .showHelpAfterError('Add --help to see how it is used.')
  .addHelpText('after', GETTING_STARTED)
  .exitOverride()
const context = new Context(program, output)
for (const add of COMMANDS) add(context)

function printRelease(): never {
  const { version } = JSON.parse(manifest) as { version: string }
  output.result({ version }, [version])
  throw new CommanderError(0, 'release', version)
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    // Commander has already printed the message.
    if (error.exitCode === 0) return
    process.exitCode = WRONG_USAGE
  } else {
    const remedy = error instanceof UserError ? '' : '. Run `bbfs doctor` to check this machine.'
    output.note(`bbfs: ${messageOf(error)}${remedy}`)
    process.exitCode = FAILED
  }
  if (output.json && !output.answered) output.result({ error: messageOf(error).replace(/^error: /, '') }, [])
}

// A closed pipe is no failure: `head` may stop reading early, and a daemon in the foreground may outlive its reader.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return
  output.note(`bbfs: Cannot write the output: ${error.message}. Send it somewhere else.`)
  process.exitCode = FAILED
})
process.stderr.on('error', () => {})

try {
  const args = readArguments()
  if (args[0] === '--version') args[0] = '-V'
  await program.parseAsync(args, { from: 'user' })
} catch (error) {
  fail(error)
} finally {
  context.close()
}
// The threads of a daemon in the foreground would keep the process alive, so drain the output and exit.
await new Promise((resolve) => process.stdout.write('', resolve))
await new Promise((resolve) => process.stderr.write('', resolve))
process.exit()
