import { accessSync, constants, existsSync, statfsSync } from 'node:fs'
import { dirname } from 'node:path'
import { count } from '../../../base/count.js'
import { messageOf, UserError } from '../../../base/errors.js'
import type { Check } from '../../../frontends/fuse/host/native.js'
import { isLoopbackOnly } from '../../../net/settings.js'
import { describeDaemon } from '../../daemon/control.js'
import type { Context } from '../common/context.js'
import { formatBytes, table } from '../common/output.js'

const LEAST_FREE_BYTES = 100 * 1024 * 1024

const HELP = `
    Checks FUSE, the home, its database, the network settings and the daemon, and says how to
    mend what is wrong. Sends nothing over the network. Exits with 1 if a check fails.

    Example:
      bbfs doctor`

export function addDoctor(context: Context): void {
  context.command('doctor', 'check that this machine can run bbfs', HELP).action(async () => {
    const { checkMachine } = await import('../../../frontends/fuse/host/native.js')
    const checks: Check[] = [
      ...(await checkMachine()),
      await check('home', () => describeHome(context.home().directory)),
      await check('database', () => describeDatabase(context)),
      await check('network', () => describeNetwork(context)),
      await check('daemon', () => describeState(context)),
    ]
    const rows = checks.map(({ ok, name, detail }) => [ok ? 'ok' : 'FAIL', name, detail])
    context.output.result(checks, table(rows))
    const failed = checks.filter(({ ok }) => !ok)
    if (failed.length === 0) return
    const lines = failed.map(
      ({ name, detail, remedy }) => `  ${name}: ${detail}${remedy ? `. ${remedy}` : ''}`,
    )
    throw new UserError([`${count(failed.length, 'check')} failed.`, ...lines].join('\n'))
  })
}

async function check(name: string, describe: () => string | Promise<string>): Promise<Check> {
  try {
    return { name, ok: true, detail: await describe() }
  } catch (error) {
    return { name, ok: false, detail: messageOf(error) }
  }
}

function describeHome(directory: string): string {
  let existing = directory
  while (!existsSync(existing)) existing = dirname(existing)
  try {
    accessSync(`${existing}/.`, constants.W_OK)
  } catch {
    throw new UserError(`${existing} is not a folder that you can write to. Give another --home.`)
  }
  const { bavail, bsize } = statfsSync(existing)
  const detail = `${directory}, with ${formatBytes(bavail * bsize)} free`
  if (bavail * bsize < LEAST_FREE_BYTES) throw new UserError(`${detail}. Make room on that disk.`)
  return detail
}

async function describeDatabase(context: Context): Promise<string> {
  if (await context.connect()) return 'in use by the daemon'
  const { checkDatabase } = await import('../../daemon/offline.js')
  return (await checkDatabase(context.home())) ? 'readable' : 'none yet'
}

function describeNetwork(context: Context): string {
  context.lan()
  const bootstrap = context.bootstrap()
  if (typeof bootstrap === 'string') return bootstrap === 'none' ? 'no DHT' : 'the public DHT'
  const addresses = bootstrap.map(({ host, port }) => `${host}:${port}`).join(', ')
  return `a private DHT at ${addresses}${isLoopbackOnly(bootstrap) ? '; loopback only' : ''}`
}

async function describeState(context: Context): Promise<string> {
  const client = await context.connect()
  if (client) return describeDaemon(client.daemon)
  const { inspectMountpoint } = await import('../../../frontends/fuse/host/mountpoint.js')
  const mountpoint = context.home().lastMountpoint()
  if (mountpoint === null || (await inspectMountpoint(mountpoint)) !== 'dead') return 'not running'
  throw new UserError(`It died and left a dead mount. Run \`bbfs mount ${mountpoint}\`.`)
}
