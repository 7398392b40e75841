import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, readlinkSync } from 'node:fs'
import DHT from 'hyperdht'
import t from 'tap'
import { frameHead } from '../../dist/net/link-messages.js'
import { MAX_STRANGERS } from '../../dist/net/link-table.js'
import { MAX_FRAME_BYTES } from '../../dist/net/network.js'
import { until } from '../support/until.js'
import { joined, loopbackDht, openPeer, peer, randomTopic } from './peers.js'

function sockets() {
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).match(/^socket:.*/) ?? []
    } catch {
      return []
    }
  })
}

/** The local addresses, in the kernel's hex, of this process's UDP and TCP sockets. Not fit for counting them. */
function socketAddresses() {
  const descriptors = sockets()
  return ['udp', 'tcp']
    .flatMap((table) => readFileSync(`/proc/self/net/${table}`, 'utf8').split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter((fields) => descriptors.includes(`socket:[${fields[9]}]`))
    .map((fields) => fields[1].split(':')[0])
}

async function pair(t, dht) {
  const [a, b] = [peer(t, dht), peer(t, dht)]
  a.want({ peers: [b.id] })
  b.want({ peers: [a.id] })
  await Promise.all([a.network.tried(), b.network.tried()])
  await until(() => joined(a, b))
  return [a, b]
}

t.test('sockets are open only while something is wanted, and only on loopback', async (t) => {
  const dht = await loopbackDht(t)
  const before = sockets().length
  const a = peer(t, dht, undefined, { lan: true })
  const withoutDht = openPeer('none')
  a.want({})
  withoutDht.want({ peers: [a.id] })
  await Promise.all([a.network.tried(), withoutDht.network.tried()])
  t.equal(sockets().length, before)
  a.want({ announce: [randomTopic()] })
  await a.network.tried()
  t.ok(sockets().length > before)
  t.strictSame([...new Set(socketAddresses())], ['0100007F'])
  a.want({})
  await until(() => sockets().length === before)
})

t.test('devices that dial each other at once agree on one link', async (t) => {
  const dht = await loopbackDht(t)
  for (let round = 0; round < 20; round++) {
    const [a, b] = await pair(t, dht)
    t.strictSame([a.open()[0].link.remote, b.open()[0].link.remote], [b.id, a.id])
    await Promise.all([a.network.close(), b.network.close()])
    t.ok([...a.links, ...b.links].every(({ closings }) => closings === 1))
  }
})

t.test('frames arrive whole and in order, the last one before a close too', async (t) => {
  const [a, b] = await pair(t, await loopbackDht(t))
  const [{ link }] = a.open()
  const [received] = b.open()
  const frames = [1, MAX_FRAME_BYTES, 70_000, 3].map((bytes) => randomBytes(bytes))
  for (const frame of frames) link.send(frame)
  t.ok(link.backlogBytes > 0)
  await until(() => received.frames.length === frames.length)
  t.ok(await until(() => link.backlogBytes === 0))
  t.ok(frames.every((frame, index) => frame.equals(received.frames[index])))
  link.send(Buffer.from('goodbye'))
  link.close()
  await until(() => received.closings === 1)
  t.equal(received.frames.at(-1).toString(), 'goodbye')
  await until(() => joined(a, b))
})

t.test('a lookup finds a later announcer, and the link outlives the topic', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b, topic] = [peer(t, dht), peer(t, dht), randomTopic()]
  b.want({ lookup: [topic] })
  await b.network.tried()
  a.want({ announce: [topic] })
  await until(() => joined(a, b), { seconds: 10 })
  a.want({})
  b.want({})
  await Promise.all([a.network.tried(), b.network.tried()])
  a.open()[0].link.send(Buffer.from('still here'))
  await until(() => b.links[0].frames.length === 1)
  t.strictSame([a.links.length, b.links.length, b.open().length], [1, 1, 1])
})

t.test('a frame above the limit drops the link', async (t) => {
  const dht = await loopbackDht(t)
  const a = peer(t, dht)
  a.want({ announce: [randomTopic()] })
  await a.network.tried()
  const node = new DHT({ bootstrap: [dht.address], host: '127.0.0.1' })
  t.teardown(() => node.destroy())
  const stream = node.connect(Buffer.from(a.id, 'hex')).on('error', () => {})
  stream.write(Buffer.alloc(17, 2))
  stream.write(Buffer.concat([frameHead(0), Buffer.alloc(MAX_FRAME_BYTES + 1)]))
  await until(() => a.links[0].closings === 1)
  t.strictSame(a.links[0].frames, [])
})

t.test('a crowd of strangers is bounded and displaces no peer', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b] = await pair(t, dht)
  const [friend] = a.open()
  for (let count = 0; count < MAX_STRANGERS + 4; count++) {
    const stranger = peer(t, dht)
    stranger.want({ peers: [a.id] })
    await until(() => stranger.links.length > 0)
  }
  t.ok(a.open().length <= MAX_STRANGERS + 1)
  t.strictSame([friend.link.remote, friend.closings], [b.id, 0])
})
