// A peer in a process of its own, so that a test can kill it. Arguments: DHT port, seed, the peer to dial.
import { openPeer } from './peers.js'

const [port, seed, other] = process.argv.slice(2)
const { network, want } = openPeer([{ host: '127.0.0.1', port: Number(port) }], Buffer.from(seed, 'hex'))
network.onLink(() => process.send('linked'))
want({ peers: [other] })
process.on('disconnect', () => process.exit())
