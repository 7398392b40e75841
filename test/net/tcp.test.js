// Slow, so `scripts/test --quick` leaves it out.
import { randomBytes } from 'node:crypto'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setImmediate } from 'node:timers/promises'
import DHT from 'hyperdht'
import t from 'tap'
import { call, MAX_HANDSHAKES, tagOf } from '../../dist/net/tcp-endpoint.js'
import { until } from '../support/until.js'
import { idOf, joined, loopbackDht, peer, quietPort, randomTopic } from './peers.js'

const accepted = []
let refusing = false
subscribe('net.server.socket', ({ socket }) => (refusing ? socket.destroy() : accepted.push(socket)))

const transports = (...peers) => peers.map((each) => each.open()[0]?.link.transport).join()
const portOf = (device) => until(() => Number(/TCP port (\d+)/.exec(device.logged)?.[1]))

async function listener(t, settings) {
  const [a, topic] = [peer(t, await loopbackDht(t), undefined, settings), randomTopic()]
  a.want({ announce: [topic] })
  const port = await portOf(a)
  const dial = () => {
    const socket = connect(port, '127.0.0.1').on('error', () => {})
    t.teardown(() => socket.destroy())
    return socket
  }
  return { a, topic, port, dial }
}

t.test('a link keeps its binding and its frames through moves to TCP and back', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b] = [peer(t, dht), peer(t, dht)]
  a.want({ peers: [b.id] })
  b.want({ peers: [a.id] })
  await until(() => joined(a, b))
  const sent = []
  const send = () => {
    for (let count = 0; count < 200; count++) {
      sent.push(randomBytes(count % 2 ? 10 : 100_000))
      for (const { links } of [a, b]) links[0].link.send(sent.at(-1))
    }
  }
  for (let round = 0; round < 3; round++) {
    send()
    await until(() => transports(a, b) === 'tcp,tcp')
    send()
    // Otherwise the link may be back on TCP before anyone has looked.
    refusing = true
    for (const socket of accepted.splice(0)) socket.destroy()
    await until(() => transports(a, b) === 'udp,udp').finally(() => (refusing = false))
  }
  for (const { links } of [a, b]) {
    await until(() => links[0].frames.length >= sent.length)
    t.ok(links[0].frames.every((frame, index) => frame.equals(sent[index])))
    t.strictSame([links.length, links[0].closings], [1, 0])
  }
  t.ok(joined(a, b))
})

t.test('a stranger is offered no address until it is wanted', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b] = [peer(t, dht), peer(t, dht)]
  a.want({ announce: [randomTopic()] })
  b.want({ peers: [a.id] })
  await until(() => joined(a, b))
  a.links[0].link.send(Buffer.from('after any offer'))
  await until(() => b.links[0].frames.length === 1)
  t.strictSame([b.links[0].link.offer, transports(a, b)], [undefined, 'udp,udp'])
  a.want({ peers: [b.id] })
  t.ok(await until(() => transports(a, b) === 'tcp,tcp'))
})

t.test('a device shows its key only to a caller that knows the key or a topic', async (t) => {
  const { a, topic, dial } = await listener(t)
  const keyPair = DHT.keyPair(randomBytes(32))
  const socket = dial()
  t.equal(await call(socket, keyPair, [randomTopic()]), null)
  t.equal(socket.bytesRead, 17)
  for (const handle of [topic, a.id]) {
    const stream = await call(dial(), keyPair, [randomTopic(), handle])
    t.equal(stream.remotePublicKey.toString('hex'), a.id)
  }
})

t.test('a device that answers in the name of another gets no link', async (t) => {
  const { a, topic, port } = await listener(t)
  const b = peer(t, null, undefined, { fixedPeers: [{ host: '127.0.0.1', port }] })
  accepted.length = 0
  // To `a` this is its topic, so it answers. To `b` it is a key, which `a` does not hold.
  b.want({ peers: [topic] })
  await until(() => accepted[0].destroyed)
  t.ok(accepted[0].bytesWritten > 100)
  t.strictSame([a.links, b.links], [[], []])
})

t.test('a promise of a huge message ends a handshake at once', async (t) => {
  const { topic, dial } = await listener(t)
  const earlier = dial()
  await once(earlier, 'data')
  const socket = dial()
  const [challenge] = await once(socket, 'data')
  socket.write(Buffer.concat([Buffer.of(1, 0), tagOf(topic, 'call', challenge), Buffer.of(255, 255)]))
  await until(() => socket.destroyed)
  t.notOk(earlier.destroyed, 'before the time for a handshake is up')
})

t.test('idle connections are bounded in number and time, and shut nobody out', async (t) => {
  const { a, port, dial } = await listener(t)
  accepted.length = 0
  const open = () => accepted.filter(({ destroyed }) => !destroyed).length
  let most = 0
  const count = () => (most = Math.max(most, open()))
  subscribe('net.server.socket', count)
  const idle = Array.from({ length: MAX_HANDSHAKES + 20 }, () => dial().resume())
  await until(() => accepted.length === idle.length).finally(() => unsubscribe('net.server.socket', count))
  t.equal(most, MAX_HANDSHAKES)
  const b = peer(t, null, undefined, { fixedPeers: [{ host: '127.0.0.1', port }] })
  b.want({ peers: [a.id] })
  await until(() => joined(a, b))
  t.notOk(accepted[idle.length].destroyed, 'its first call got through')
  t.ok(await until(() => idle.every(({ destroyed }) => destroyed), { seconds: 8 }))
})

t.test('a port that is taken is reported, and used once it is free', async (t) => {
  const { a, port } = await listener(t, { port: await quietPort() })
  const b = peer(t, await loopbackDht(t), undefined, { port })
  b.want({ announce: [randomTopic()] })
  await until(() => /EADDRINUSE.*--port/.test(b.logged))
  await a.network.close()
  t.ok(await until(() => b.logged.includes(`Listening on TCP port ${port}`)))
})

t.test('a listener that speaks something else is reported, once', async (t) => {
  let calls = 0
  const server = createServer((socket) => (calls++, socket.on('error', () => {}).end(Buffer.alloc(17, 1))))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const { port } = server.address()
  const a = peer(t, null, undefined, { fixedPeers: [{ host: '127.0.0.1', port }] })
  a.want({ peers: [randomTopic()] })
  await until(() => calls >= 3)
  t.equal(a.logged.filter((line) => line.includes(`127.0.0.1:${port} is not this version`)).length, 1)
})

t.test('a device that only awaits another calls nobody, but answers', async (t) => {
  const a = peer(t, await loopbackDht(t))
  const seed = randomBytes(32)
  a.want({ awaited: [idOf(seed)] })
  const b = peer(t, null, seed, { fixedPeers: [{ host: '127.0.0.1', port: await portOf(a) }] })
  b.want({ peers: [a.id] })
  t.ok(await until(() => joined(a, b)))
})

t.test('a fault in taking up a link is logged, and the address is called again', async (t) => {
  const { a, port } = await listener(t)
  const b = peer(t, null, undefined, { fixedPeers: [{ host: '127.0.0.1', port }] })
  b.network.onLink(() => {
    if (b.links.length === 1) throw new Error('a fault')
  })
  b.want({ peers: [a.id] })
  await until(() => b.links.length > 1 && joined(a, b))
  t.match(b.logged.join(), /Could not take up a link/)
})

for (const transport of ['udp', 'tcp']) {
  t.test(`the bytes of a frame count while it is still arriving over ${transport}`, async (t) => {
    const dht = await loopbackDht(t)
    const [a, b] = [peer(t, dht), peer(t, dht)]
    // A stranger is offered no address.
    a.want(transport === 'tcp' ? { peers: [b.id] } : { announce: [randomTopic()] })
    b.want({ peers: [a.id] })
    await until(() => joined(a, b) && transports(a, b) === `${transport},${transport}`)
    const [{ link, frames }] = b.links
    a.links[0].link.send(Buffer.alloc(8_000_000))
    while (link.bytesArrived < 100_000) await setImmediate()
    t.equal(frames.length, 0)
    await until(() => frames.length === 1)
    t.ok(link.bytesArrived > 8_000_000)
  })
}
