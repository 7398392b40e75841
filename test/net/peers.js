import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import DHT from 'hyperdht'
import { NOTHING } from '../../dist/net/network.js'
import { openNetwork } from '../../dist/net/open.js'
import { startPrivateDht } from '../../dist/net/private-dht.js'

export const randomTopic = () => randomBytes(32).toString('hex')
export const idOf = (seed) => DHT.keyPair(seed).publicKey.toString('hex')

/** Below the range from which the kernel hands out ports. */
const [FIRST_QUIET_PORT, QUIET_BLOCK] = [20_000, 8]

/**
 * The first of some ports that may be given up and taken again, since nothing takes them by chance meanwhile.
 * Other tests are kept off by a lock on the last of them.
 */
export async function quietPort() {
  for (let port = FIRST_QUIET_PORT; port < 32_000; port += QUIET_BLOCK) {
    const lock = createServer().listen(port + QUIET_BLOCK - 1, '127.0.0.1')
    const [{ status }] = await Promise.allSettled([once(lock, 'listening')])
    if (status === 'rejected') continue
    // Held until the process ends, when whatever used the ports has surely let go of them.
    lock.unref()
    return port
  }
  throw new Error('No port is free')
}

export async function loopbackDht(t, port = 0) {
  const dht = await startPrivateDht({ host: '127.0.0.1', port })
  t.teardown(() => dht.close())
  return dht
}

/** A real network that records its links, each with the frames that it brought. */
export function openPeer(bootstrap, seed = randomBytes(32), settings = {}) {
  const logged = []
  const log = { info: (line) => logged.push(line), warn: (line) => logged.push(line) }
  const network = openNetwork({ seed, bootstrap, lan: false, fixedPeers: [], port: 0, log, ...settings })
  const links = []
  network.onLink((link) => {
    const record = { link, frames: [], closings: 0 }
    links.push(record)
    link.listen({ frame: (frame) => record.frames.push(frame), closed: () => record.closings++ })
  })
  return {
    id: idOf(seed),
    network,
    links,
    logged,
    open: () => links.filter(({ closings }) => closings === 0),
    want: (interests) => network.want({ ...NOTHING, ...interests }),
  }
}

export function peer(t, dht, seed, settings) {
  const opened = openPeer(dht ? [dht.address] : 'none', seed, settings)
  t.teardown(() => opened.network.close())
  return opened
}

/** True if each has one open link, and it is the same one. */
export function joined(a, b) {
  const [left, right] = [a.open(), b.open()]
  return left.length === 1 && right.length === 1 && left[0].link.binding.equals(right[0].link.binding)
}
