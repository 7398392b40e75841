// Slow, so `scripts/test --quick` leaves it out.
/** Content that may be the last copy stays until another device has promised to keep it. */
import t from 'tap'
import { collect, contentBytes, DAY, save, versionsOf } from '../../support/moments.js'
import { seededBytes } from '../../support/seeded.js'
import { apart, holdDownloads } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { CALL } from '../../sim/world.js'

const entriesOf = (machine) => [...machine.replica.localContent.kept.entries()].length

/** While b is away, a replaces a version of d/f and deletes d/gone. So b gets only the last version of d/f. */
async function withSolePast(names = 'ab') {
  const scene = await apart(names, (kernel) => kernel.mkdir('d'))
  const { world, a } = scene
  await save(a, 'd/f', 'old')
  await save(a, 'd/f', 'new')
  await save(a, 'd/gone', 'deleted')
  a.kernel.remove('d/gone')
  await world.time.run(120_000)
  await world.heal()
  return scene
}

const KEPT = [
  { path: 'd/f', deleted: false, versions: 1, bytes: 3 },
  { path: 'd/gone', deleted: true, versions: 1, bytes: 7 },
]

for (const verb of ['evict', 'expel']) {
  t.test(`${verb} keeps old versions and deleted files that no other device has, and says so`, async (t) => {
    const { a, b } = await withSolePast()
    t.strictSame(await a.call(verb, { path: 'd', force: false }), { kept: KEPT })
    await a.crash()
    await a.world.heal()
    await collect(a)
    t.equal(contentBytes(a), 10)
    t.strictSame(await versionsOf(b, 'd/f'), ['new', 'old'])
    await b.call('restore', { path: 'd/gone' })
    t.equal(await b.read('d/gone'), 'deleted')
    await a.world.quiet()
    t.strictSame(await a.call(verb, { path: 'd', force: false }), { kept: [] }, 'b has them by now')
    t.equal(contentBytes(a), 0)
  })

  t.test(`${verb} --force drops them`, async (t) => {
    const { a } = await withSolePast()
    await a.call(verb, { path: 'd', force: false })
    t.strictSame(await a.call(verb, { path: 'd', force: true }), { kept: [] })
    t.strictSame([contentBytes(a), entriesOf(a)], [0, 0])
  })

  t.test(`what ${verb} kept goes when it expires`, async (t) => {
    const { world, a } = await withSolePast()
    await a.call(verb, { path: 'd', force: false })
    world.partition()
    await world.time.run(32 * DAY)
    await collect(a)
    t.strictSame([contentBytes(a), entriesOf(a)], [0, 0])
  })
}

t.test('evicting keeps an old version whose author is out of reach', async (t) => {
  const { world, a, b, c } = await apart('abc')
  await save(a, 'f', 'old')
  await world.meet(a, b)
  await save(b, 'f', 'new')
  world.partition([b, c])
  await world.quiet()
  t.match(await b.call('evict', { path: 'f', force: false }), { kept: [{ path: 'f', versions: 1 }] })
  t.strictSame(await versionsOf(c, 'f'), ['new', 'old'])
})

t.test('the cache keeps an old version that only this device has', async (t) => {
  const { world, a, b } = await apart('ab')
  await a.call('evict', { path: '', force: false })
  await save(a, 'f', 'old')
  await save(a, 'f', seededBytes(1e6))
  await a.call('config', { key: 'cache-size', value: '0' })
  await world.heal()
  t.equal(contentBytes(a), 3)
  t.equal((await versionsOf(b, 'f')).at(-1), 'old')
})

t.test('two devices that evict the same old version at once leave a copy', async (t) => {
  for (let seed = 1; seed <= 4; seed++) {
    const { world, a, b, c } = await apart('abc', () => {}, { seed })
    await save(a, 'f', 'old')
    await world.meet(a, b)
    await save(a, 'f', 'new')
    await world.heal()
    await world.time.finish(
      Promise.all([a, b].map(({ api }) => api.evict({ path: ['f'], force: false }, CALL))),
    )
    t.strictSame(await versionsOf(c, 'f'), ['new', 'old'])
  }
})

t.test(
  'a promise holds when another device moves the file into an expelled folder and replaces it',
  async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => [kernel.mkdir('d'), kernel.write('f', 'old')])
    await world.heal()
    await b.call('expel', { path: 'd', force: false })
    await a.call('evict', { path: 'f', force: false })
    await world.time.finish(a.kernel.rename('f', 'd/f'))
    await save(a, 'd/f', 'new')
    await world.quiet()
    await collect(b)
    t.strictSame(await versionsOf(a, 'd/f'), ['new', 'old'])
  },
)

t.test('the only copy follows its file into a share, though history is not kept at all', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.mkdir('S'))
  const guest = await world.add('guest')
  await invite(world, a, 'S', guest, 'editor')
  await world.heal()
  for (const machine of [a, b]) await machine.call('evict', { path: '', force: false })
  await b.call('config', { key: 'history-days', value: '0' })
  await save(b, 'f', 'only on b')
  await world.quiet()
  const resume = holdDownloads(guest)
  await world.time.finish(a.kernel.rename('f', 'S/f'))
  await world.quiet()
  await b.call('config', { key: 'history-days', value: '0' })
  resume()
  await world.quiet()
  t.equal(await guest.read('S/f'), 'only on b')
})

t.test('evicting a share keeps the versions that its files had before they were shared', async (t) => {
  const { world, a, b } = await withSolePast()
  await invite(world, a, 'd', await world.add('guest'), 'viewer')
  await world.heal()
  t.strictSame(await a.call('evict', { path: '', force: false }).then(({ kept }) => kept.length), 2)
  await collect(a)
  t.strictSame(await versionsOf(b, 'd/f'), ['new', 'old'])
})

t.test(
  "a copy in a device's history is a receipt for an old version, and not for a current one",
  async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'first'))
    await save(a, 'f', 'second')
    const { id: object, shown } = b.row('f')
    await world.heal()
    const files = [false, true].map((past) => ({ object, content: shown.body.content, past }))
    const asking = a.device.sync.peers
      .connected()[0]
      .request('keeps', { store: a.replica.stores.root.id, files })
    t.strictSame((await world.time.finish(asking)).answers, [false, true])
  },
)

t.test(
  'a file that was expelled comes back from a shared copy of its bytes, with nobody online',
  async (t) => {
    const { world, a } = await apart('ab', async (kernel, world) => {
      kernel.mkdir('s')
      await save(world.machines[0], 'f', 'bytes')
    })
    await a.call('share', { path: 's', role: 'editor' })
    await world.heal()
    await a.call('expel', { path: 'f', force: false })
    await collect(a)
    t.equal(contentBytes(a), 0)
    world.partition()
    await save(a, 's/copy', 'bytes')
    await a.call('admit', { path: 'f' })
    await world.quiet()
    t.equal(a.api.status().stores[0].missingFiles, 0)
    t.equal(await a.read('f'), 'bytes')
  },
)
