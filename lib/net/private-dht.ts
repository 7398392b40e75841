import { createSocket } from 'node:dgram'
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import DHT from 'hyperdht'
import { messageOf, UserError } from '../base/errors.js'
import { isLoopback, type Address } from './settings.js'

/** One node alone connects nobody, and a device needs several to learn what its NAT does. */
const NODE_COUNT = 4

/**
 * Resolves once peers can use it. `host` is the address at which they reach this machine. The other nodes take
 * the ports after `port` where those are free. With port 0, every port is any free one.
 */
export async function startPrivateDht(
  wanted: Address,
): Promise<{ address: Address; close(): Promise<void> }> {
  const host = await resolveHost(wanted.host)
  const bindHost = isLoopback(host) ? host : '0.0.0.0'
  const address = { host, port: await findPort(bindHost, wanted.port) }
  const first = DHT.bootstrapper(address.port, host, { host: bindHost })
  await first.fullyBootstrapped()
  const nodes = [first]
  const close = async (): Promise<void> => void (await Promise.all(nodes.map((node) => node.destroy())))
  while (nodes.length < NODE_COUNT) {
    const node = new DHT({
      bootstrap: [address],
      host: bindHost,
      port: wanted.port === 0 ? [0, 0] : [address.port + 1, Math.min(address.port + NODE_COUNT, 65536)],
      ephemeral: false,
      firewalled: false,
    })
    nodes.push(node)
    await node.fullyBootstrapped()
    if (node.toArray({ limit: 1 }).length === 0) {
      await close()
      throw new UserError(`This machine cannot be reached at ${host}. Give one of its addresses with --host.`)
    }
  }
  return { address, close }
}

async function resolveHost(host: string): Promise<string> {
  const found = await lookup(host, { family: 4 }).catch(() => null)
  if (found?.family === 4 && found.address !== '0.0.0.0') return found.address
  throw new UserError(
    `Peers cannot dial ${JSON.stringify(host)}. Give --host the IPv4 address at which they reach this machine.`,
  )
}

/** hyperdht must know its port before it binds, and leaks its timers if binding fails. So try first. */
async function findPort(host: string, port: number): Promise<number> {
  const socket = createSocket('udp4')
  try {
    await once(socket.bind(port, host), 'listening')
    return socket.address().port
  } catch (error) {
    throw new UserError(
      `Cannot use UDP port ${port} (${messageOf(error)}). Choose another with --port, or --port 0 for any free one.`,
    )
  } finally {
    await once(socket.close(), 'close')
  }
}
