import { Argument, type Command } from 'commander'
import { UserError } from '../../../base/errors.js'
import type { Address, NetworkSettings } from '../../../net/settings.js'
import { bashCompletion, grammarOf, zshCompletion } from '../../desktop/completion.js'
import * as nautilus from '../../desktop/nautilus.js'
import { defaultHome } from '../../desktop/places.js'
import { Service } from '../../desktop/service.js'
import type { Context } from '../common/context.js'
import { resolveFolder } from '../common/paths.js'
import { addNetworkFlags, networkSettings, type NetworkFlags } from '../common/start.js'

type InstallFlags = NetworkFlags & { allowOther?: boolean }

const SERVICE_HELP = `
    Writes a systemd user unit, one for each home. The unit keeps the home and the network
    settings that \`service install\` is given, as flags or in the environment: give it the
    same ones as \`bbfs mount\`.

    Examples:
      bbfs service install
      bbfs service install ~/Shared --bootstrap dht.example.org:49737
      bbfs service uninstall`

const DESKTOP_HELP = `
    Gives Nautilus (GNOME Files, 43 or later) emblems for sync states, conflicts and on-demand
    files, and a menu for history, pin, evict and share. It serves all of your mounts.

    Example:
      bbfs desktop install && nautilus -q`

const RESTART = 'Run `nautilus -q` and open it again.'

const SHELLS = { bash: bashCompletion, zsh: zshCompletion }

const COMPLETION_HELP = `
    Examples:
      echo 'source <(bbfs completion bash)' >> ~/.bashrc
      echo 'source <(bbfs completion zsh)' >> ~/.zshrc      # after compinit`

export function addDesktop(context: Context): void {
  const { output } = context
  const service = context.command('service', 'mount at login', SERVICE_HELP)
  addNetworkFlags(service.command('install [DIR]'))
    .description('mount DIR at every login (default: the folder last mounted)')
    .option('--allow-other', 'let other users of this machine into the folder')
    .action((directory: string | undefined, flags: InstallFlags) => installService(context, directory, flags))
  service
    .command('uninstall')
    .description('no longer mount at login')
    .action(async () => {
      const unit = serviceOf(context)
      const removed = await unit.uninstall()
      output.result({ unit: unit.name, removed }, [
        removed
          ? `Removed ${unit.name}. A mounted folder stays until \`bbfs unmount\`.`
          : 'No service is installed for this home.',
      ])
    })

  const desktop = context.command('desktop', 'add bbfs to the file manager', DESKTOP_HELP)
  desktop
    .command('install')
    .description('add the Nautilus extension')
    .action(() => {
      nautilus.installExtension()
      output.result({ file: nautilus.extensionFile() }, [`Installed the Nautilus extension. ${RESTART}`])
      if (nautilus.hasExtensionLoader()) return
      output.note(
        'It needs Nautilus 43 or later and nautilus-python. Run: sudo apt-get install python3-nautilus',
      )
    })
  desktop
    .command('uninstall')
    .description('remove the Nautilus extension')
    .action(() => {
      const removed = nautilus.uninstallExtension()
      output.result({ removed }, [
        removed ? `Removed the Nautilus extension. ${RESTART}` : 'The Nautilus extension is not installed.',
      ])
    })

  context
    .command('completion', 'print a script that completes bbfs commands in a shell', COMPLETION_HELP)
    .addArgument(new Argument('<SHELL>').choices(Object.keys(SHELLS)))
    .action((shell: keyof typeof SHELLS, _flags: unknown, command: Command) => {
      const script = SHELLS[shell](grammarOf(command.parent ?? command))
      output.result({ script }, script.split('\n'))
    })
}

async function installService(
  context: Context,
  directory: string | undefined,
  flags: InstallFlags,
): Promise<void> {
  const home = context.home()
  const mountpoint = directory === undefined ? home.lastMountpoint() : resolveFolder(directory)
  if (mountpoint === null) {
    throw new UserError('This home has never been mounted. Name the folder: bbfs service install DIR')
  }
  const { checkPlaces } = await import('../../daemon/mountpoint.js')
  await checkPlaces(home.directory, mountpoint)
  const network = networkArguments(networkSettings(context, flags))
  const service = serviceOf(context)
  const loaded = await service.install([
    ...['mount', mountpoint, '--foreground', '--home', home.directory, ...network],
    ...(flags.allowOther ? ['--allow-other'] : []),
  ])
  const start = loaded.ok && !(await context.connect())
  const { ok, stderr } = start ? await service.start() : loaded
  const started = start && ok
  context.output.result({ unit: service.name, file: service.file, mountpoint, started }, [
    `Installed ${service.name}. It mounts ${mountpoint} ${started ? 'now and at every' : 'from the next'} login.`,
    `Network: ${network.join(' ') || 'the public DHT and the local network'}`,
  ])
  if (!ok) context.output.note(`The unit is written, but systemctl failed: ${stderr}`)
}

function serviceOf(context: Context): Service {
  const { directory } = context.home()
  return new Service(directory, directory === resolveFolder(defaultHome()))
}

function networkArguments({ bootstrap, lan, fixedPeers, port }: NetworkSettings): string[] {
  const address = ({ host, port }: Address): string => `${host}:${port}`
  const dht = typeof bootstrap === 'string' ? bootstrap : bootstrap.map(address).join(',')
  return [
    ...(dht === 'public' ? [] : ['--bootstrap', dht]),
    ...(lan ? [] : ['--no-lan']),
    ...fixedPeers.flatMap((peer) => ['--peer', address(peer)]),
    ...(port ? ['--port', String(port)] : []),
  ]
}
