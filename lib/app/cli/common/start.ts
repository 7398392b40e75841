/** What the commands that start a daemon have in common: their network options, and the start itself. */
import type { Command } from 'commander'
import { UserError } from '../../../base/errors.js'
import { isLoopback, isLoopbackOnly, parsePeers, type NetworkSettings } from '../../../net/settings.js'
import type { DaemonOptions } from '../../daemon/daemon.js'
import type { Context } from './context.js'
import { parsePort } from './values.js'

export interface NetworkFlags {
  peer?: string[]
  port?: number
}

export interface DaemonFlags extends NetworkFlags {
  name?: string
  foreground?: boolean
}

export function addNetworkFlags(command: Command): Command {
  return command
    .option(
      '--peer <HOST:PORT>',
      'the fixed address of another device; repeatable (default: $BBFS_PEER)',
      (text: string, earlier: string[] = []) => [...earlier, text],
    )
    .option('--port <PORT>', 'the TCP port to listen on (default: $BBFS_PORT, or any free one)', parsePort)
}

export function daemonOptions(context: Context, flags: DaemonFlags): DaemonOptions {
  return { home: context.home().directory, name: flags.name, network: networkSettings(context, flags) }
}

export function networkSettings(context: Context, flags: NetworkFlags): NetworkSettings {
  const { BBFS_PEER } = process.env
  const bootstrap = context.bootstrap()
  const fixedPeers = (flags.peer ?? (BBFS_PEER ? [BBFS_PEER] : [])).flatMap(parsePeers)
  const distant = fixedPeers.find(({ host }) => !isLoopback(host))
  if (distant && isLoopbackOnly(bootstrap)) {
    throw new UserError(
      `With a DHT on loopback this device dials loopback only, so it cannot reach ${distant.host}. ` +
        'Give another --bootstrap, or `none`.',
    )
  }
  return { bootstrap, lan: context.lan(), fixedPeers, port: flags.port ?? portFromEnvironment() }
}

function portFromEnvironment(): number {
  const text = process.env.BBFS_PORT || '0'
  try {
    return parsePort(text)
  } catch {
    throw new UserError(`BBFS_PORT is "${text}". Set it to a number from 0 to 65535.`)
  }
}

/** Calls `started` once the daemon answers. In the foreground it returns only when the daemon has ended. */
export async function startDaemon(
  context: Context,
  options: DaemonOptions,
  { foreground }: DaemonFlags,
  started: (pid: number) => void,
): Promise<void> {
  const home = context.home()
  home.checkFormat()
  home.create()
  if (foreground) {
    const { runDaemon } = await import('../../daemon/daemon.js')
    const { openLog } = await import('../../daemon/log-file.js')
    const log = openLog(home, (entry) => process.stderr.write(entry))
    await runDaemon(options, log, { progress() {}, started: () => started(process.pid) })
  } else {
    const { startInBackground } = await import('../../daemon/background.js')
    started(await startInBackground(options, context.output.progress))
  }
}
