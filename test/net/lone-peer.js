// A peer in a process of its own, so that a test can kill it. Arguments: DHT port, seed, the peer to dial.
import { openPeer } from './peers.js'

const [port, seed, other] = process.argv.slice(2)
openPeer([{ host: '127.0.0.1', port: Number(port) }], Buffer.from(seed, 'hex')).want({ peers: [other] })
process.on('disconnect', () => process.exit())
