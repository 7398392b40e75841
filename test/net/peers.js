import { randomBytes } from 'node:crypto'
import DHT from 'hyperdht'
import { openNetwork } from '../../dist/net/open.js'
import { startPrivateDht } from '../../dist/net/private-dht.js'

export const randomTopic = () => randomBytes(32).toString('hex')
export const idOf = (seed) => DHT.keyPair(seed).publicKey.toString('hex')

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
    want: (interests) => network.want({ peers: [], announce: [], lookup: [], ...interests }),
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
