import t from 'tap'
import { DAY, save } from '../../support/moments.js'
import { seededBytes } from '../../support/seeded.js'
import { apart, holdDownloads } from '../../sim/scene.js'

const prepare = (kernel) => ['d', 'e'].map((it) => [kernel.mkdir(it), kernel.write(`${it}/f`, it)])

/** The verdict, then each device with + if it is in sync. */
async function statusOf(machine, path) {
  const { sync, devices } = await machine.call('pathStatus', { path })
  return [sync, ...devices.map(({ name, inSync }) => name + (inSync ? '+' : '-')).sort()].join(' ')
}

t.test('an offline device is remembered, across a restart, as having what has not changed', async (t) => {
  const { a, b, world } = await apart('abc', prepare)
  await save(a, 'd/f', 'changed')
  t.equal(await statusOf(a, 'd'), 'out-of-sync b- c-')
  await world.meet(a, b)
  await a.crash()
  t.equal(await statusOf(a, 'd/f'), 'partial b+ c-')
  t.equal(await statusOf(a, ''), 'partial b+ c-')
  t.equal(await statusOf(a, 'e'), 'in-sync b+ c+')
})

t.test('a device met only through another is known to be in sync', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  const c = await world.add('c')
  world.partition([b, c])
  await world.link(b, c)
  await save(a, 'd/f', 'changed')
  for (const other of [a, c, a]) await world.meet(b, other)
  t.equal(await statusOf(a, 'd'), 'in-sync b+ c+')
  t.match(
    a.api.status().peers.find(({ name }) => name === 'c'),
    { connected: false, lastSeen: /^2030/ },
  )
})

t.test('a device that has the name and not the content is not in sync', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  const release = holdDownloads(b)
  await save(a, 'd/large', seededBytes(1e6))
  await world.heal()
  t.ok(b.kernel.stat('d/large'))
  t.equal(await statusOf(a, 'd'), 'out-of-sync b-')
  release()
  await world.quiet()
  t.equal(await statusOf(a, 'd'), 'in-sync b+')
})

for (const command of ['expel', 'evict']) {
  t.test(`a device is not counted against a folder after ${command}`, async (t) => {
    const { world, a, b, c } = await apart('abc', prepare)
    await world.heal()
    await c.call(command, { path: 'd' })
    await world.meet(a, b, c)
    await save(a, 'd/f', 'changed')
    await world.meet(a, b)
    t.equal(await statusOf(a, 'd'), 'in-sync b+')
    t.equal(await statusOf(a, ''), 'in-sync b+ c+')
    await save(a, 'e/f', 'changed')
    await world.meet(a, b)
    t.equal(await statusOf(a, ''), 'partial b+ c-')
  })
}

t.test('a delete or a move leaves both folders out of sync until it has arrived', async (t) => {
  const { a } = await apart('ab', (kernel) => [prepare(kernel), kernel.mkdir('other')])
  a.kernel.rename('d/f', 'e/moved')
  for (const path of ['d', 'e']) t.equal(await statusOf(a, path), 'out-of-sync b-')
  t.equal(await statusOf(a, 'other'), 'in-sync b+')
})

t.test('status says which device has the missing files, and when it was last seen', async (t) => {
  const { world, desk, laptop } = await apart(['desk', 'laptop'])
  const release = holdDownloads(desk)
  for (const name of 'xyz') await save(laptop, name, seededBytes(1e6))
  await world.meet(desk, laptop)
  release()
  await world.time.run(2 * DAY)
  t.match(desk.api.status().waiting, [/^3 files are only on laptop, last seen (Mon|Tues)day$/])
  await world.heal()
  t.match(desk.api.status(), { sync: 'in-sync', waiting: { length: 0 } })
})

t.test('the status of a folder costs the same however much is in it', async (t) => {
  const { a } = await apart('ab', (kernel) => {
    prepare(kernel)
    for (let index = 0; index < 300; index++) kernel.write(`d/${index}`, '')
  })
  const { objects } = a.replica
  const rowsRead = async (path) => {
    await save(a, `${path}/f`, 'changed')
    await statusOf(a, path)
    const calls = t.capture(objects, 'get', objects.get)
    t.equal(await statusOf(a, path), 'out-of-sync b-')
    calls.restore()
    return calls().length
  }
  const [small, large] = [await rowsRead('e'), await rowsRead('d')]
  t.ok(small > 0)
  t.equal(large, small)
})
