import t from 'tap'
import { collect, contentBytes, moment, save } from '../../support/moments.js'
import { seededBytes } from '../../support/seeded.js'
import { apart } from '../../sim/scene.js'
import { CALL } from '../../sim/world.js'

const data = seededBytes(1e6)
const text = data.toString('latin1')

async function onDemand(names) {
  const scene = await apart('ab')
  await scene.world.heal()
  for (const name of names) await scene[name].call('evict', { path: '' })
  return scene
}

t.test('a version that only its on-demand author has outlives being overwritten elsewhere', async (t) => {
  const { world, a, b } = await onDemand('ab')
  await save(a, 'f', data)
  const at = await moment(a)
  await save(b, 'f', 'overwritten')
  await world.quiet()
  await collect(a)
  await b.call('restore', { path: 'f', at })
  t.ok((await b.read('f')) === text)
})

t.test('evicting frees what was written here, old versions too', async (t) => {
  const { world, a, b } = await onDemand('')
  await save(a, 'f', seededBytes(1e6))
  await world.quiet()
  await save(b, 'f', data)
  await world.quiet()
  await a.call('evict', { path: 'f' })
  t.equal(contentBytes(a), 0)
  t.ok((await a.read('f')) === text)
})

t.test('the cache overflows rather than drop a last copy, and shrinks once a peer has it', async (t) => {
  const { world, a, b } = await onDemand('b')
  await b.call('config', { key: 'cache-size', value: '100kB' })
  world.partition()
  await save(b, 'f', data)
  await world.quiet()
  await collect(b)
  t.ok((await b.read('f')) === text)
  await world.heal()
  t.ok(contentBytes(b) <= 1e5, `${contentBytes(b)} bytes`)
  t.ok((await a.read('f')) === text)
})

t.test("a copy in another device's cache does not allow evicting", async (t) => {
  const { world, a, b } = await onDemand('b')
  await save(a, 'f', data)
  await world.quiet()
  await b.read('f')
  await t.rejects(a.call('evict', { path: 'f' }), /no connected device has 1 file/)
})

t.test('a pinned file in an on-demand folder works offline, whatever the cache size', async (t) => {
  const { world, a, b } = await onDemand('b')
  await save(a, 'f', data)
  await save(a, 'g', seededBytes(1e6))
  await world.quiet()
  await b.call('pin', { path: 'f' })
  await b.call('config', { key: 'cache-size', value: '0' })
  await b.read('g')
  await world.meet(a, b)
  t.ok((await b.read('f')) === text)
  await t.rejects(b.read('g'), { code: 'EIO' })
})

t.test('a version that is written while the cache asks about the last is not given up with it', async (t) => {
  const { world, a, b } = await onDemand('b')
  await save(b, 'f', seededBytes(1e6))
  await world.quiet()
  const { peers } = a.device.sync
  peers.onQuery('keeps', async (_, { files }) => {
    peers.onQuery('keeps', () => ({ answers: [false] }))
    await a.api.evict({ path: [], force: true }, CALL)
    b.kernel.write('f', data)
    await b.device.fs.publish()
    return { answers: files.map(() => true) }
  })
  await b.call('config', { key: 'cache-size', value: '0' })
  const at = await moment(b)
  await save(a, 'f', 'overwritten')
  await world.quiet()
  await collect(b)
  await b.call('restore', { path: 'f', at })
  t.ok((await b.read('f')) === text)
})
