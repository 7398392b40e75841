import { setTimeout as sleep } from 'node:timers/promises'
import { UserError } from '../../../base/errors.js'
import type { FolderOptions } from '../../daemon/daemon.js'
import { stateOf } from '../../daemon/process-state.js'
import type { Context } from '../common/context.js'
import { resolveFolder } from '../common/paths.js'
import { addNetworkFlags, daemonOptions, startDaemon, type DaemonFlags } from '../common/start.js'
import { parseDeviceName } from '../common/values.js'

type MountFlags = DaemonFlags & Partial<FolderOptions>

const MOUNT_HELP = `
    Creates DIR and this device's identity if they are new, and returns when the folder
    is ready. It works with no network. A dead mount left by a crash is cleared.

    Examples:
      bbfs mount ~/Shared --name laptop
      bbfs mount ~/Documents --adopt`

const UNMOUNT_HELP = `
    Returns once everything is saved and the daemon has exited. Changes that other devices
    do not have yet reach them after the next mount; run \`bbfs wait\` first to send them now.

    Example:
      bbfs wait && bbfs unmount`

export function addMount(context: Context): void {
  const { output } = context
  const command = context
    .command('mount <DIR>', 'mount the shared folder and start syncing', MOUNT_HELP)
    .option('--name <NAME>', 'what other devices call this one (default: the host name)', parseDeviceName)
    .option('--on-demand', 'list every file, and fetch each only when it is read; `bbfs pin` undoes it')
    .option('--adopt', 'take the files already in DIR into the shared folder')
    .option('--allow-other', 'let other users of this machine into the folder')
    .option('--foreground', 'stay in the foreground, and log to standard error too')
  addNetworkFlags(command).action((directory: string, flags: MountFlags) => mount(context, directory, flags))

  context
    .command('unmount', 'save everything, unmount and stop the daemon', UNMOUNT_HELP)
    .option('--force', 'unmount even while programs are using the folder')
    .action(async ({ force = false }: { force?: boolean }) => {
      const client = await context.connect()
      if (!client) return clearAfterCrash(context)
      const { pid, mountpoint } = client.daemon
      await context.call('unmount', { force })
      while (stateOf(pid) !== 'ended') await sleep(10)
      output.result({ mountpoint }, [mountpoint ? `Unmounted ${mountpoint}` : 'Stopped the Team Server.'])
    })
}

async function mount(context: Context, directory: string, flags: MountFlags): Promise<void> {
  const { output } = context
  const { adopt = false, onDemand = false, allowOther = false } = flags
  const mountpoint = resolveFolder(directory)
  const folder = { mountpoint, adopt, onDemand, allowOther }
  const options = { ...daemonOptions(context, flags), folder }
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
  const { checkMachine } = await import('../../../frontends/fuse/host/native.js')
  const faults = (await checkMachine(options)).filter(({ ok }) => !ok)
  if (faults.length === 0) return
  const lines = faults.map(({ name, detail, remedy = '' }) => `  ${name}: ${detail}. ${remedy}`)
  throw new UserError(['FUSE cannot be used on this machine.', ...lines].join('\n'))
}

async function clearAfterCrash(context: Context): Promise<void> {
  const { clearDeadMount, inspectMountpoint } = await import('../../../frontends/fuse/host/mountpoint.js')
  const mountpoint = context.home().lastMountpoint()
  if (mountpoint === null || (await inspectMountpoint(mountpoint)) !== 'dead') throw context.notRunning()
  await clearDeadMount(mountpoint)
  context.output.result({ mountpoint }, [`The daemon had died. Cleared its mount at ${mountpoint}`])
}
