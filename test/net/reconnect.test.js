// Slow, so `scripts/test --quick` leaves it out.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import t from 'tap'
import { until } from '../support/until.js'
import { idOf, joined, loopbackDht, peer, quietPort, randomTopic } from './peers.js'

t.jobs = 5

function lonePeer(t, dht, seed, other) {
  const args = [dht.address.port, seed.toString('hex'), other.id]
  const child = fork(new URL('lone-peer.js', import.meta.url), args)
  t.teardown(() => child.kill('SIGKILL'))
  return child
}

t.test('a peer that was killed and restarted replaces its dead link at once', async (t) => {
  const dht = await loopbackDht(t)
  const [a, seed] = [peer(t, dht), randomBytes(32)]
  a.want({ peers: [idOf(seed)] })
  const child = lonePeer(t, dht, seed, a)
  await until(() => a.open().length === 1)
  child.kill('SIGKILL')
  const b = peer(t, dht, seed)
  b.want({ peers: [a.id] })
  t.ok(await until(() => joined(a, b), { seconds: 5 }))
})

t.test('two peers that were killed at once meet again, though the DHT knows them as they were', async (t) => {
  const dht = await loopbackDht(t)
  const seeds = [randomBytes(32), randomBytes(32)]
  const children = seeds.map((seed, index) => lonePeer(t, dht, seed, { id: idOf(seeds[1 - index]) }))
  await Promise.all(children.map((child) => once(child, 'message')))
  for (const child of children) child.kill('SIGKILL')
  const [a, b] = seeds.map((seed) => peer(t, dht, seed))
  a.want({ peers: [b.id] })
  b.want({ peers: [a.id] })
  t.ok(await until(() => joined(a, b), { seconds: 15 }))
})

t.test('a silent peer is given up within seconds, while an idle link stays', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b, seed] = [peer(t, dht), peer(t, dht), randomBytes(32)]
  a.want({ peers: [b.id, idOf(seed)] })
  await a.network.tried()
  b.want({ peers: [a.id] })
  await b.network.tried()
  const child = lonePeer(t, dht, seed, a)
  await until(() => a.open().length === 2)
  const [idle] = b.open()
  child.kill('SIGSTOP')
  await until(() => a.open().length === 1, { seconds: 16 })
  t.equal(idle.closings, 0)
  child.kill('SIGCONT')
  t.ok(await until(() => a.open().length === 2, { seconds: 15 }))
})

t.test('devices that start while the DHT is down meet once it is up', async (t) => {
  const dht = await loopbackDht(t, await quietPort())
  await dht.close()
  const [a, b, c, d] = [peer(t, dht), peer(t, dht), peer(t, dht), peer(t, dht)]
  const topic = randomTopic()
  a.want({ peers: [b.id] })
  b.want({ peers: [a.id] })
  c.want({ announce: [topic] })
  d.want({ lookup: [topic] })
  await until(() => [a, b, c, d].every(({ logged }) => /does not answer/.test(logged)))
  await loopbackDht(t, dht.address.port)
  t.ok(await until(() => joined(a, b) && joined(c, d), { seconds: 10 }))
})

t.test('a device can still be found after the DHT has restarted', async (t) => {
  // On a given port the nodes come back at the same addresses, so no ping fails.
  const dht = await loopbackDht(t, await quietPort())
  const [a, b] = [peer(t, dht), peer(t, dht)]
  a.want({ announce: [randomTopic()] })
  await a.network.tried()
  await dht.close()
  await loopbackDht(t, dht.address.port)
  b.want({ peers: [a.id] })
  t.ok(await until(() => joined(a, b), { seconds: 10 }))
})

t.test('a device that wanted nothing for a while is back as soon as it wants its peer', async (t) => {
  const dht = await loopbackDht(t)
  const [a, b] = [peer(t, dht), peer(t, dht)]
  a.want({ peers: [b.id] })
  for (let round = 0; round < 5; round++) {
    b.want({ peers: [a.id] })
    t.ok(await until(() => joined(a, b), { seconds: 5 }))
    b.want({})
    // `a` dials again at once, and may get through before `b` has stopped listening.
    await until(() => {
      for (const { link } of b.open()) link.close()
      return a.open().length === 0
    })
  }
})
