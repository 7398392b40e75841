import t from 'tap'
import { invite } from '../../sim/sharing.js'
import { addDevice, leave, team, UNTOUCHED } from '../../support/team.js'

const HOUR_MS = 60 * 60_000

/** `c` joins while `b` leaves, and neither hears of that. So `c` knows `b`, and is a stranger to it. */
async function strangers() {
  const { world, a, b, d } = await team({ b: 'editor', d: 'editor' })
  // A device that has no peer at all answers no calls.
  await addDevice(world, b, 'laptop')
  const c = await world.add('c')
  world.partition([a, c], [b, d])
  await invite(world, a, 'S', c, 'editor')
  await leave(b)
  await world.quiet()
  world.partition()
  return { world, a, b, c }
}

function countLinks({ device }) {
  const links = { count: 0 }
  device.sync.peers.linked.on(() => links.count++)
  return links
}

t.test('a device that keeps hanging up is called ever more rarely, but never given up', async (t) => {
  const { world, b, c } = await strangers()
  const links = countLinks(c)
  world.partition([b, c])
  await world.time.run(HOUR_MS)
  const inFirstHour = links.count
  await world.time.run(HOUR_MS)
  t.ok(inFirstHour < 20, `${inFirstHour} calls`)
  t.ok(links.count - inFirstHour >= 10, `${links.count - inFirstHour} calls`)
})

t.test('they fall in step as soon as it has heard of the caller', async (t) => {
  const { world, a, b, c } = await strangers()
  world.partition([b, c])
  await world.time.run(HOUR_MS)
  await invite(world, a, 'S', b, 'editor')
  await world.meet(a, b)
  c.kernel.write('S/new', 'later')
  await world.meet(b, c)
  t.strictSame(await b.tree(), { ...UNTOUCHED, 'S/new': 'later' })
})

t.test('while it is left alone, its own calls are still awaited', async (t) => {
  const { world, b, c } = await strangers()
  const { device } = b.replica.identity
  world.partition([b, c])
  t.ok(await world.time.run(HOUR_MS, () => !world.wires.interestsOf('c').peers.includes(device)))
  t.strictSame(world.wires.interestsOf('c').awaited, [device])
})
