import { setTimeout as sleep } from 'node:timers/promises'
import { stateOf } from '../../daemon/process-state.js'
import type { Context } from '../common/context.js'

const HELP = `
    Returns once everything is saved and the daemon has exited. Changes that other devices
    do not have yet reach them after the next mount; run \`bbfs wait\` first to send them now.

    Example:
      bbfs wait && bbfs unmount`

export function addUnmount(context: Context): void {
  context
    .command('unmount', 'save everything, unmount and stop the daemon', HELP)
    .option('--force', 'unmount even while programs are using the folder')
    .action(async ({ force = false }: { force?: boolean }) => {
      const client = await context.connect()
      if (!client) return clearAfterCrash(context)
      const { pid, mountpoint } = client.daemon
      await context.call('unmount', { force })
      while (stateOf(pid) !== 'ended') await sleep(10)
      context.output.result({ mountpoint }, [
        mountpoint ? `Unmounted ${mountpoint}` : 'Stopped the Team Server.',
      ])
    })
}

async function clearAfterCrash(context: Context): Promise<void> {
  const { clearDeadMount, inspectMountpoint } = await import('../../../frontends/fuse/host/mountpoint.js')
  const mountpoint = context.home().lastMountpoint()
  if (mountpoint === null || (await inspectMountpoint(mountpoint)) !== 'dead') throw context.notRunning()
  await clearDeadMount(mountpoint)
  context.output.result({ mountpoint }, [`The daemon had died. Cleared its mount at ${mountpoint}`])
}
