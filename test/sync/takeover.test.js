// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { apart, holdDownloads } from '../sim/scene.js'
import { bytesOf, MIB } from '../support/rig.js'

const bytes = bytesOf('takeover', 3 * MIB)
const missing = ({ api }) => api.status().stores[0].missingFiles

/** From now on the machine holds back the chosen requests for chunks. Gives a list of functions that answer them. */
function withhold({ device }, chosen) {
  const held = []
  const watch = (peer) => {
    const serve = peer.serve.bind(peer)
    peer.serve = async (request) =>
      request.query.type === 'want' && chosen(request) ? void held.push(() => serve(request)) : serve(request)
  }
  device.sync.peers.all().forEach(watch)
  device.sync.peers.linked.on(watch)
  return held
}

/** `a` and `b` hold a file. `c` has only met `a`, which withholds chunks. */
async function stalled(chosen, prepare = () => {}) {
  const { world, a, b, c } = await apart('abc')
  a.kernel.write('file', bytes)
  await world.meet(a, b)
  const held = withhold(a, chosen)
  prepare(c)
  world.partition([a, c])
  await world.time.run(5000, () => c.kernel.stat('file'))
  return { world, a, b, c, held }
}

let requests = 0
for (const [how, chosen] of Object.entries({
  'sends no chunk': () => true,
  'holds back one reply and sends the rest': () => ++requests === 3,
})) {
  t.test(`another peer takes over within seconds from one that ${how}`, async (t) => {
    const { world, a, b, c, held } = await stalled(chosen)
    t.ok(await world.time.run(1000, () => held.length > 0))
    world.partition([a, b, c])
    t.ok(await world.time.run(3000, () => missing(c) === 0))
    t.ok((await c.read('file')) === bytes.toString('latin1'))
    t.ok(c.api.status().traffic.contentBytesReceived < bytes.length * 1.01, 'each chunk came once')
    for (const answer of held) await world.time.finish(answer())
    await world.quiet()
    t.strictSame(c.faults, [])
  })
}

t.test('a reader waits seconds at most for a peer that stalls', async (t) => {
  let stalling = false
  const { world, a, b, c, held } = await stalled(() => stalling, holdDownloads)
  const row = c.row('file')
  const read = (offset) =>
    c.replica.contents.read(row.shown.body.content, offset, 10, c.device.sync.collector.fetcher(row))
  const results = []
  void read(0).then((data) => results.push(data))
  await world.time.run(1000, () => results.length === 1)
  stalling = true
  void read(MIB).then((data) => results.push(data))
  t.ok(await world.time.run(1000, () => held.length > 0))
  world.partition([a, b, c])
  t.ok(await world.time.run(3000, () => results.length === 2))
  void read(2 * MIB).then((data) => results.push(data))
  t.ok(await world.time.run(200, () => results.length === 3), 'the next read does not wait again')
  t.strictSame(
    results,
    [0, MIB, 2 * MIB].map((offset) => bytes.subarray(offset, offset + 10)),
  )
})

t.test('a slow peer is waited for if nobody else has the chunks', async (t) => {
  let slow = true
  const { world, c, held } = await stalled(() => slow)
  await world.time.run(15_000)
  t.equal(missing(c), 1)
  slow = false
  for (const answer of held) await world.time.finish(answer())
  t.ok(await world.time.run(1000, () => missing(c) === 0))
})
