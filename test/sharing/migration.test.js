import t from 'tap'
import { invite } from '../sim/sharing.js'
import { addDevice, team } from './team.js'

const CHANGES = {
  shares: (a) => a.call('share', { path: 'top' }),
  'moves into a share': (a) => a.kernel.rename('top', 'S/top'),
}

for (const [verb, change] of Object.entries(CHANGES)) {
  for (const expelled of ['top', 'top/inner']) {
    t.test(`${expelled} stays expelled when top is what another device ${verb}`, async (t) => {
      const { world, a } = await team({ b: 'editor' })
      for (const folder of ['top', 'top/inner']) a.kernel.mkdir(folder)
      a.kernel.write('top/inner/big', 'not wanted')
      const laptop = await addDevice(world, a, 'laptop')
      await laptop.call('expel', { path: expelled })
      const received = () => laptop.api.status().traffic.contentBytesReceived
      const before = received()
      await world.time.finish(change(a))
      await world.quiet()
      const now = verb === 'shares' ? expelled : `S/${expelled}`
      t.strictSame(laptop.api.expelled(), [now])
      t.equal(received(), before)
      await laptop.call('admit', { path: now })
      await world.quiet()
      t.strictSame(await laptop.tree(), await a.tree())
    })
  }
}

t.test(
  "a file's id, branches and history go along to another store, and later edits stay there",
  async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    const c = await world.add('c')
    a.kernel.mkdir('T')
    await invite(world, a, 'T', c, 'editor')
    world.partition()
    for (const machine of [a, b]) machine.kernel.write('S/file', `by ${machine.name}`)
    await world.heal()
    const dotsOn = (machine, row) =>
      machine.replica.history.bodies(machine.replica.objects.reload(row)).map(({ dot }) => dot)
    const row = b.row('S/file')
    const history = dotsOn(b, row)
    const [{ ancestor }] = a.api.conflicts()
    t.equal(history.length, 3)

    await world.time.finish(a.kernel.rename('S/file', 'T/file'))
    await world.quiet()
    t.strictSame(await c.tree(), { T: null, 'T/file': ['by a', 'by b'] })
    t.equal(c.row('T/file').id, row.id)
    t.strictSame(dotsOn(c, c.row('T/file')), history)
    t.equal(c.api.conflicts()[0].ancestor.version, ancestor.version)
    const { data } = await a.call('read', { path: 'T/file', version: ancestor.version, offset: 0 })
    t.equal(Buffer.from(data, 'base64').toString(), 'first')

    c.kernel.write('T/file', 'for T alone')
    await world.quiet()
    t.strictSame(await b.tree(), { S: null })
    t.strictSame(dotsOn(b, row), history)
  },
)

t.test('who moved a file between stores is still known when its history has expired', async (t) => {
  const { world, a } = await team({ b: 'editor' })
  a.kernel.write('moved', 'text')
  await world.quiet()
  await world.time.finish(a.kernel.rename('moved', 'S/moved'))
  await world.quiet()
  a.kernel.rename('S/moved', 'S/renamed')
  world.partition()
  await world.time.run(32 * 86_400_000)
  const places = [...a.replica.history.records(a.row('S/renamed'), 'place')]
  t.strictSame(places.map(({ version }) => version.value.name).sort(), ['moved', 'renamed'])
})
