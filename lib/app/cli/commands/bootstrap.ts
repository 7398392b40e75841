import { LOOPBACK } from '../../../net/settings.js'
import type { Context } from '../common/context.js'
import { parsePort } from '../common/values.js'

const HELP = `
    Prints HOST:PORT once devices can use it, and runs until it is interrupted. It introduces
    devices to each other and sees none of their files. It takes UDP port PORT and the next three.

    Example:
      bbfs bootstrap --host 192.0.2.7 --port 49737
      bbfs mount ~/Shared --bootstrap 192.0.2.7:49737    on each device`

export function addBootstrap(context: Context): void {
  context
    .command('bootstrap', 'run a private DHT, for use in place of the public one', HELP)
    .option('--host <HOST>', 'the IPv4 address at which devices reach this machine', LOOPBACK)
    .option('--port <PORT>', 'a UDP port, or 0 for any free one', parsePort, 49737)
    .action(async (wanted: { host: string; port: number }) => {
      const { startPrivateDht } = await import('../../../net/private-dht.js')
      const dht = await startPrivateDht(wanted)
      const { host, port } = dht.address
      await new Promise((resolve) => {
        process.once('SIGINT', resolve).once('SIGTERM', resolve)
        context.output.result({ address: `${host}:${port}`, host, port }, [`${host}:${port}`])
      })
      await dht.close()
    })
}
