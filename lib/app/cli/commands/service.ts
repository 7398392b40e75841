import { UserError } from '../../../base/errors.js'
import { type Address, type NetworkSettings } from '../../../net/settings.js'
import { defaultHome } from '../../desktop/places.js'
import { Service } from '../../desktop/service.js'
import type { Context } from '../common/context.js'
import { addNetworkFlags, networkSettings, type NetworkFlags } from '../common/start.js'
import { resolveFolder } from '../common/paths.js'

interface InstallFlags extends NetworkFlags {
  allowOther?: boolean
}

const HELP = `
    Writes a systemd user unit, one for each home. The unit keeps the home and the network
    settings that \`service install\` is given, as flags or in the environment: give it the
    same ones as \`bbfs mount\`.

    Examples:
      bbfs service install
      bbfs service install ~/Shared --bootstrap dht.example.org:49737
      bbfs service uninstall`

export function addService(context: Context): void {
  const service = context.command('service', 'mount at login', HELP)
  addNetworkFlags(service.command('install [DIR]'))
    .description('mount DIR at every login (default: the folder last mounted)')
    .option('--allow-other', 'let other users of this machine into the folder')
    .action((directory: string | undefined, flags: InstallFlags) => install(context, directory, flags))
  service
    .command('uninstall')
    .description('no longer mount at login')
    .action(async () => {
      const unit = serviceOf(context)
      const removed = await unit.uninstall()
      context.output.result({ unit: unit.name, removed }, [
        removed
          ? `Removed ${unit.name}. A mounted folder stays until \`bbfs unmount\`.`
          : 'No service is installed for this home.',
      ])
    })
}

async function install(context: Context, directory: string | undefined, flags: InstallFlags): Promise<void> {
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
