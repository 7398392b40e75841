import t from 'tap'
import { CollectorSets } from '../../dist/sync/collector/collector-sets.js'
import { apart, converges, holdDownloads } from '../sim/scene.js'

const traffic = ({ api }) => api.status().traffic

/** Counts the requests of one kind that a machine makes from now on. */
function requestsBy({ device }, kind) {
  const made = []
  const watch = (peer) => {
    const request = peer.request.bind(peer)
    peer.request = (type, fields) => (
      type === kind && made.push(peer.certificate?.name),
      request(type, fields)
    )
  }
  device.sync.peers.all().forEach(watch)
  device.sync.peers.linked.on(watch)
  return made
}

t.test('the sets alone lead to the one device that has an update', async (t) => {
  const { world, a, b, c } = await apart('abc')
  for (let index = 0; index < 200; index++) a.kernel.write(`f${index}`, `text ${index}`)
  holdDownloads(b)
  const [asked, wanted] = [requestsBy(c, 'has'), requestsBy(c, 'want')]
  await world.meet(a, b)
  await world.heal()
  t.equal(await c.read('f199'), 'text 199')
  t.strictSame([...new Set(wanted)], ['a'])
  t.strictSame(asked, [], 'no fallback was needed')
  t.equal(traffic(c).nacks, 0)
})

t.test('the exact fallback finds what a lost set hid', async (t) => {
  const { world, a, b } = await apart('ab')
  a.kernel.write('f', 'text')
  const { add } = CollectorSets.prototype
  CollectorSets.prototype.add = () => {}
  t.teardown(() => (CollectorSets.prototype.add = add))
  await world.heal()
  t.equal(b.api.status().stores[0].missingFiles, 0)
})

t.test('content that nobody online has causes no traffic until something changes', async (t) => {
  const { world, a, b, c } = await apart('abc')
  a.kernel.write('f', 'text')
  holdDownloads(b)
  await world.meet(a, b)
  world.partition([b, c])
  await world.quiet()
  const requests = [requestsBy(c, 'has'), requestsBy(c, 'want')]
  await world.time.run(3600_000)
  t.strictSame(requests, [[], []])
  t.equal(c.api.status().stores[0].missingFiles, 1)
  await t.rejects(c.read('f'), { code: 'EIO' })
  await world.meet(a, c)
  t.equal(await c.read('f'), 'text')
})

t.test('an object that changes between its set and the acknowledgement is announced again', async (t) => {
  const { world, a, b } = await apart('ab')
  a.kernel.write('f', 'first')
  await a.publish()
  const sets = []
  a.device.sync.peers.linked.on((peer) => {
    const notify = peer.notify.bind(peer)
    peer.notify = (notice) => {
      notify(notice)
      if (notice.type === 'set' && sets.push(notice) === 1) a.kernel.write('f', 'second')
    }
  })
  await converges(t, world, { f: 'second' })
  t.strictSame(
    sets.map(({ count }) => count),
    [1, 1],
  )
  t.ok(sets[1].upTo > sets[0].upTo)
  t.equal(b.api.status().stores[0].missingFiles, 0)
})

t.test('a change reaches a device through a third, with its author never there', async (t) => {
  const { world, a, b, c } = await apart('abc')
  a.kernel.write('f', 'text')
  await world.meet(a, b)
  await world.meet(b, c)
  t.strictSame(await c.tree(), { f: 'text' })
})

t.test('a read of content that has not arrived jumps the queue', async (t) => {
  const { world, a, b } = await apart('ab')
  holdDownloads(b)
  a.kernel.write('f', 'text')
  await world.heal()
  t.equal(b.api.status().stores[0].missingFiles, 1)
  t.equal(await b.read('f'), 'text')
})
