import { UserError } from '../../../base/errors.js'
import type { FolderOptions } from '../../daemon/daemon.js'
import type { Context } from '../common/context.js'
import { addNetworkFlags, networkSettings, startDaemon, type NetworkFlags } from '../common/start.js'
import { resolveFolder } from '../common/paths.js'
import { parseDeviceName } from '../common/values.js'

interface MountFlags extends NetworkFlags {
  name?: string
  foreground?: boolean
  adopt?: boolean
  onDemand?: boolean
  allowOther?: boolean
}

const HELP = `
    Creates DIR and this device's identity if they are new, and returns when the folder
    is ready. It works with no network. A dead mount left by a crash is cleared.

    Examples:
      bbfs mount ~/Shared --name laptop
      bbfs mount ~/Documents --adopt`

export function addMount(context: Context): void {
  const command = context
    .command('mount <DIR>', 'mount the shared folder and start syncing', HELP)
    .option('--name <NAME>', 'what other devices call this one (default: the host name)', parseDeviceName)
    .option('--on-demand', 'list every file, and fetch each only when it is read; `bbfs pin` undoes it')
    .option('--adopt', 'take the files already in DIR into the shared folder')
    .option('--allow-other', 'let other users of this machine into the folder')
    .option('--foreground', 'stay in the foreground, and log to standard error too')
  addNetworkFlags(command).action((directory: string, flags: MountFlags) => mount(context, directory, flags))
}

async function mount(context: Context, directory: string, flags: MountFlags): Promise<void> {
  const { output } = context
  const { adopt = false, onDemand = false, allowOther = false } = flags
  const mountpoint = resolveFolder(directory)
  const folder = { mountpoint, adopt, onDemand, allowOther }
  const options = {
    home: context.home().directory,
    name: flags.name,
    network: networkSettings(context, flags),
    folder,
  }
  const { checkPlaces } = await import('../../daemon/mountpoint.js')
  await checkPlaces(options.home, mountpoint)
  await requireFitMachine(folder)
  await startDaemon(context, options, flags, (pid) => {
    output.result({ mountpoint, pid }, [`Mounted at ${mountpoint}`])
    if (`${process.env.PWD}/`.startsWith(`${mountpoint}/`)) {
      output.note('Your shell is still in the folder beneath the mount. Run `cd "$PWD"` to enter the mount.')
    }
  })
}

/** Throws unless FUSE works here. Otherwise `--adopt` could move files into a home that cannot be mounted. */
async function requireFitMachine(options: FolderOptions): Promise<void> {
  const { checkMachine } = await import('../../../frontends/fuse/host/checks.js')
  const faults = (await checkMachine(options)).filter(({ ok }) => !ok)
  if (faults.length === 0) return
  const lines = faults.map(({ name, detail, remedy = '' }) => `  ${name}: ${detail}. ${remedy}`)
  throw new UserError(['FUSE cannot be used on this machine.', ...lines].join('\n'))
}
