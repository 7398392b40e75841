import t from 'tap'
import { save } from '../../support/moments.js'
import { apart, holdDownloads } from '../../sim/scene.js'

t.test('removing a device names the files that only it has, and goes ahead', async (t) => {
  const { world, a, b, c } = await apart('abc', (kernel) => kernel.write('everywhere', 'text'))
  await world.heal()
  await save(a, 'evicted', 'written on a')
  await save(c, 'on c too', 'written on c')
  await world.quiet()
  for (const machine of [a, c]) await machine.call('evict', { path: 'evicted', force: false })
  await a.call('evict', { path: 'on c too', force: false })
  for (const machine of [a, c]) holdDownloads(machine)
  await save(b, 'unfetched', 'written on b')
  await world.quiet()
  await world.meet(a)
  t.strictSame(await a.call('soleCopies', { device: 'c' }), [])
  t.strictSame(await a.call('removeDevice', { device: 'b' }), {
    name: 'b',
    soleCopies: ['evicted', 'unfetched'],
  })
  t.strictSame(
    a.api.devices().map(({ name }) => name),
    ['a', 'c'],
  )
  t.ok(
    (await a.call('soleCopies', { device: 'c' })).includes('on c too'),
    'the removed device no longer counts',
  )
})
