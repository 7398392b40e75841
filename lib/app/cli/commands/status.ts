import { count } from '../../../base/count.js'
import type { DeviceStatus, PathStatus } from '../../../features/status/results.js'
import type { Context } from '../common/context.js'
import { formatBytes, formatTime, someOf, table } from '../common/output.js'
import { parseDuration } from '../common/values.js'

const STATUS_HELP = `
    Examples:
      bbfs status
      bbfs status ~/Shared/photos --json`

const UNAVAILABLE_ADVICE = 'Restore an older version, resolve its conflict, or delete it.'
const SUMMARIES = { 'in-sync': 'everything is in sync', partial: 'syncing', 'out-of-sync': 'syncing' }

const WAIT_HELP = `
    Publishes pending changes, and returns when this device and every connected one have
    all they want from each other. It first spends up to 5 seconds calling the others.
    Those that stay offline are named, and files that only they hold are counted; neither
    is a failure. A script can check "offline" and "missingFiles" with --json.

    Example:
      cp -r photos ~/Shared && bbfs wait --timeout 600`

const PAUSE_HELP = `
    The folder works as usual meanwhile. A pause lasts across restarts.

    Example:
      bbfs pause; make -C ~/Shared/project; bbfs resume`

export function addStatus(context: Context): void {
  const { output } = context
  context
    .command('status [PATH]', 'show the state of this device, or of one file or folder', STATUS_HELP)
    .action(async (path: string | undefined) => {
      if (path === undefined) {
        const status = await context.call('status', undefined)
        output.result(status, describeDevice(status))
      } else {
        const status = await context.call('pathStatus', { path: await context.path(path) })
        output.result(status, describePath(status))
      }
    })

  context
    .command('wait', 'wait until connected devices are in step with this one', WAIT_HELP)
    .option('--timeout <SECONDS>', 'fail if it takes longer', parseDuration)
    .action(async ({ timeout }: { timeout?: number }) => {
      const result = await context.call('wait', { timeoutSeconds: timeout })
      const { inStep, offline, missingFiles } = result
      output.result(result, [
        inStep.length > 0
          ? `In step with ${inStep.join(', ')}.`
          : 'Saved here. No other device is connected.',
        ...(offline.length > 0 ? [`Not connected: ${offline.join(', ')}.`] : []),
        ...(missingFiles > 0
          ? [`${count(missingFiles, 'file')} cannot be fetched from any connected device. See: bbfs status`]
          : []),
      ])
    })

  context.command('pause', 'drop and refuse all connections', PAUSE_HELP).action(async () => {
    await context.call('pause', undefined)
    output.result({ paused: true }, ['Paused. Run `bbfs resume` to sync again.'])
  })

  context.command('resume', 'connect again after a pause', PAUSE_HELP).action(async () => {
    await context.call('resume', undefined)
    output.result({ paused: false }, ['Resumed.'])
  })
}

function describeDevice(status: DeviceStatus): string[] {
  const { device, user, traffic } = status
  const peers = status.peers.map(({ name, user: owner, connected, transport, lastSeen }) => {
    const state = connected
      ? `connected (${transport ?? ''})`
      : lastSeen
        ? `last seen ${formatTime(lastSeen)}`
        : 'not connected'
    return `${name}${owner === user.name ? '' : ` of ${owner}`}, ${state}`
  })
  const shares = status.stores
    .slice(1)
    .map(({ path, role }) => `${path}, ${role === 'none' ? 'no access' : role}`)
  const summary =
    status.waiting.length > 0
      ? status.waiting
      : [peers.length > 0 ? SUMMARIES[status.sync] : 'only on this device']
  const attention = [
    status.paused && 'Syncing is paused. Run `bbfs resume` to go on.',
    status.conflicts > 0 && `${count(status.conflicts, 'file')} in conflict. See \`bbfs conflicts\`.`,
    status.unavailable.length > 0 &&
      `No device has the content of an unavailable file. ${UNAVAILABLE_ADVICE}`,
    ...status.problems,
  ]
  return table([
    ['Device', `${device.name}, of ${user.name}`],
    ['Folder', status.mountpoint ?? 'not mounted'],
    ...labelled('Sync', summary),
    ...labelled(
      'Peers',
      peers.length > 0
        ? peers
        : [status.problems.length > 0 ? 'none' : 'none yet; run `bbfs link` to add a device'],
    ),
    ...labelled('Shares', shares),
    ['Version', status.stores[0]?.version.slice(0, 12) ?? ''],
    ['Content', `${formatBytes(status.storage.contentBytes)} on this device`],
    ['Traffic', `${formatBytes(traffic.bytesSent)} sent, ${formatBytes(traffic.bytesReceived)} received`],
    ...labelled('Unavailable', someOf(status.unavailable)),
    ...labelled('Attention', attention),
  ])
}

export function describePath(status: PathStatus): string[] {
  const devices = status.devices.map(({ name, inSync }) => `${name}, ${inSync ? '' : 'not '}in sync`)
  return table([
    ['Path', status.path || '.'],
    ['Sync', status.localOnly ? 'stays on this device' : status.sync],
    ['Presence', status.deleted ? 'deleted; see `bbfs restore`' : status.presence],
    ...labelled('Devices', devices.length > 0 || status.localOnly ? devices : ['no other device keeps it']),
    ...labelled('Attention', [
      status.damaged && 'The disk has damaged content here. See `bbfs fsck`.',
      status.unavailable && `A file here is unavailable: no device has its content. ${UNAVAILABLE_ADVICE}`,
      status.conflict && 'In conflict. See `bbfs conflicts`.',
    ]),
  ])
}

function labelled(label: string, values: (string | false | undefined)[]): string[][] {
  return values
    .filter((value) => typeof value === 'string')
    .map((value, index) => [index === 0 ? label : '', value])
}
