// Prints, in hex, each mDNS packet that reaches the address in its argument. Its first line says that it listens.
import { createSocket } from 'node:dgram'

const socket = createSocket({ type: 'udp4', reuseAddr: true })
socket.on('message', (packet) => console.log(packet.toString('hex')))
socket.bind(5353, () => {
  socket.addMembership('224.0.0.251', process.argv[2])
  console.log('')
})
