// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { apart } from '../sim/scene.js'
import { bytesOf, MIB } from '../support/rig.js'

const bytes = bytesOf('slow', 3 * MIB)

/** `b` is about to meet `a`, over a line of this speed. Counts the links that it takes. */
async function overLine(bytesPerMs, write) {
  const { world, a, b } = await apart('ab')
  write(a.kernel)
  await world.quiet()
  world.wires.bytesPerMs = bytesPerMs
  const links = { count: 0 }
  b.device.sync.peers.linked.on(() => links.count++)
  world.partition([a, b])
  return { world, a, b, links }
}

for (const kilobytes of [8, 32]) {
  t.test(`a large file arrives over one link of ${kilobytes} kB a second`, async (t) => {
    const { world, b, links } = await overLine(kilobytes, (kernel) => kernel.write('file', bytes))
    const whole = () => b.kernel.stat('file') && b.api.status().stores[0].missingFiles === 0
    t.ok(await world.time.run((1.1 * bytes.length) / kilobytes, whole))
    t.ok((await b.read('file')) === bytes.toString('latin1'))
    t.equal(links.count, 1)
  })
}

t.test('a peer is not dropped while one frame takes over a minute to arrive', async (t) => {
  const names = Array.from({ length: 500 }, (_, index) => bytesOf(`name ${index}`, 100).toString('hex'))
  const { world, b, links } = await overLine(2, (kernel) => names.forEach((name) => kernel.write(name, '')))
  t.notOk(await world.time.run(60_000, () => b.kernel.list().length > 0))
  t.ok(await world.time.run(300_000, () => b.kernel.list().length === names.length))
  t.equal(links.count, 1)
})
