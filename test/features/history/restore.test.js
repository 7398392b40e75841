// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { seededBytes } from '../../support/seeded.js'
import { team } from '../../support/team.js'
import { apart, converges, holdDownloads } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { collect, DAY, HOUR, moment, save, versionsOf } from '../../support/moments.js'

const prepare = (kernel) => [kernel.mkdir('d'), kernel.write('d/f', 'good')]
const GOOD = { d: null, 'd/f': 'good' }

t.test('a folder comes back from renames, swaps and changes of kind, and that can be undone', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => {
    for (const folder of ['d', 'd/sub', 'd/other']) kernel.mkdir(folder)
    for (const file of ['d/x', 'd/y', 'd/z', 'd/sub/deep']) kernel.write(file, file)
  })
  const [first, before] = [await a.tree(), await moment(a)]
  b.kernel.rename('d/x', 'd/was-x')
  b.kernel.rename('d/y', 'd/x')
  b.kernel.rename('d/sub', 'd/other/sub')
  b.kernel.remove('d/z')
  b.kernel.mkdir('d/z')
  b.kernel.write('d/z/new', 'new')
  await world.heal()
  const [second, after] = [await a.tree(), await moment(a)]
  await a.call('restore', { path: 'd', at: before })
  await converges(t, world, first)
  await b.call('restore', { path: '', at: after })
  await converges(t, world, second)
})

t.test('a restore undoes changes whose content has yet to arrive', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  const at = await moment(a)
  const release = holdDownloads(a)
  await save(b, 'd/f', seededBytes(1e6))
  await world.heal()
  t.equal(await a.read('d/f'), 'good', 'the last complete version still shows')
  t.match(await a.call('restore', { path: 'd', at }), { restored: 1 })
  release()
  await converges(t, world, GOOD)
})

t.test(
  'an edit that the restoring device had not heard of survives beside the restored version',
  async (t) => {
    const { world, a, b } = await apart('ab', prepare)
    const at = await moment(a)
    await save(a, 'd/f', 'bad')
    await save(b, 'd/f', 'unheard')
    await save(b, 'd/new', 'new')
    await a.call('restore', { path: 'd', at })
    await converges(t, world, { d: null, 'd/f': ['good', 'unheard'], 'd/new': 'new' })
  },
)

t.test('what a program has written and not closed is in history after a restore', async (t) => {
  const { a } = await apart('a', prepare)
  const at = await moment(a)
  const { handle } = a.kernel.open('d/f', constants.O_RDWR)
  a.kernel.fs.write(handle, 0, Buffer.from('unsaved'))
  await a.call('restore', { path: 'd', at })
  a.kernel.fs.release(handle)
  t.strictSame(await versionsOf(a, 'd/f'), ['good', 'unsaved', 'good'])
})

t.test('a conflict that was open at the time stays open', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  await save(a, 'd/f', 'from a')
  await save(b, 'd/f', 'from b')
  await world.heal()
  t.match(await a.call('restore', { path: 'd', at: await moment(a) }), { restored: 0, deleted: 0 })
  await converges(t, world, { d: null, 'd/f': ['from a', 'from b'] })
})

t.test('a version that no connected device has leaves the file as it is', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  await save(b, 'd/f', seededBytes(1e6))
  const at = await moment(b)
  await save(b, 'd/f', 'latest')
  await world.meet(a, b)
  await t.rejects(a.call('restore', { path: 'd', at }), /No connected device has the content of "d\/f"/)
  t.equal(await a.read('d/f'), 'latest')
})

t.test('undeleting a folder leaves out what was deleted from it long before', async (t) => {
  const { world, a } = await apart('a', (kernel) => [prepare(kernel), kernel.write('d/old', 'old')])
  a.kernel.remove('d/old')
  await world.time.run(HOUR)
  a.kernel.removeTree('d')
  await a.call('restore', { path: 'd' })
  t.strictSame(await a.tree(), GOOD)
  t.match(await a.call('trash'), [{ path: 'd/old' }])
})

t.test('a time whose history has expired is refused, though history-days was raised since', async (t) => {
  const { world, a } = await apart('a', prepare)
  const at = await moment(a)
  await a.call('config', { key: 'history-days', value: '1' })
  await save(a, 'd/f', 'later')
  await world.time.run(2 * DAY)
  await collect(a)
  await t.rejects(a.call('restore', { path: 'd', at }), /has expired/)
  t.equal(await a.read('d/f'), 'later')
})

t.test('a version larger than the cache is restored on an on-demand device', async (t) => {
  const data = seededBytes(12e6)
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', data))
  const at = await moment(a)
  await save(a, 'f', 'small')
  await world.heal()
  await b.call('evict', { path: '' })
  await b.call('config', { key: 'cache-size', value: '1MB' })
  await b.call('config', { key: 'download-limit', value: '2MB' })
  await b.call('restore', { path: 'f', at })
  await world.quiet()
  t.ok((await a.read('f')) === data.toString('latin1'))
})

t.test('a shared folder that was renamed and overwritten comes back for every member', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const at = await moment(a)
  a.kernel.rename('S', 'T')
  await save(b, 'S/file', 'bad')
  await save(b, 'S/junk', 'junk')
  await world.quiet()
  await a.call('restore', { path: '', at })
  await world.quiet()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), { S: null, 'S/file': 'first' })
})

t.test('a folder goes back to before it was shared, and stays shared', async (t) => {
  const { world, a } = await apart('a', prepare)
  const at = await moment(a)
  const b = await world.add('b')
  world.partition([a, b])
  await invite(world, a, 'd', b, 'editor')
  await world.heal()
  await save(b, 'd/f', 'bad')
  await world.quiet()
  await a.call('restore', { path: 'd', at })
  await world.quiet()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), GOOD)
})

t.test('going back to before joining leaves a shared folder alone', async (t) => {
  const { world, a } = await team({})
  const b = await world.add('b')
  const at = await moment(b)
  await invite(world, a, 'S', b, 'editor')
  await world.heal()
  await b.call('restore', { path: '', at })
  await world.quiet()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), { S: null, 'S/file': 'first' })
})

t.test('a viewer is told to ask an editor', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  const at = await moment(b)
  await save(a, 'S/file', 'second')
  await world.quiet()
  for (const path of ['S', 'S/file']) await t.rejects(b.call('restore', { path, at }), /may only view/)
})

t.test("a private folder is not restored into someone's shared folder that has taken its name", async (t) => {
  const { world, a } = await team({})
  const b = await world.add('b')
  b.kernel.mkdir('S')
  await save(b, 'S/diary', 'private')
  const at = await moment(b)
  b.kernel.removeTree('S')
  await invite(world, a, 'S', b, 'editor')
  await world.heal()
  await b.call('restore', { path: '', at })
  await world.quiet()
  t.strictSame(await a.tree(), { S: null, 'S/file': 'first' })
  t.strictSame(await b.tree(), { S: null, 'S/diary': 'private', 'S 2': null, 'S 2/file': 'first' })
})

t.test('going back to when a folder was still shared keeps its files', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const at = await moment(a)
  await b.call('leave', { path: 'S' })
  await world.quiet()
  await a.call('leave', { path: 'S' })
  await world.quiet()
  await a.call('restore', { path: '', at })
  t.strictSame(await a.tree(), { S: null, 'S/file': 'first' })
})

t.test('a shared folder that another member emptied is undeleted', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  b.kernel.remove('S/file')
  await world.quiet()
  await a.call('restore', { path: 'S' })
  await world.quiet()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), { S: null, 'S/file': 'first' })
})

for (const how of ['undelete', '--at']) {
  t.test(`${how} undoes rm -rf of a shared folder`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    const at = await moment(a)
    t.throws(() => a.kernel.removeTree('S'), { code: 'EBUSY' }, 'it is emptied, and stays')
    await world.quiet()
    await a.call('restore', { path: 'S', at: how === '--at' ? at : undefined })
    await world.quiet()
    for (const machine of [a, b]) t.strictSame(await machine.tree(), { S: null, 'S/file': 'first' })
  })
}

t.test('a file from the trash does not replace one that takes its name while it is fetched', async (t) => {
  const { world, a, b } = await apart('ab')
  await save(a, 'f', 'deleted')
  a.kernel.remove('f')
  await world.heal()
  const { collector } = b.device.sync
  const fetch = collector.fetchContent.bind(collector)
  collector.fetchContent = async (...args) => {
    await fetch(...args)
    a.kernel.write('f', 'new work')
    while (b.kernel.stat('f')?.size !== 8) await new Promise((resolve) => b.clock.after(10, resolve))
  }
  await b.call('restore', { path: 'f' })
  await converges(t, world, { f: 'new work', 'f 2': 'deleted' })
})

t.test('a restore of the whole folder brings back what was last deleted at its top', async (t) => {
  const { a } = await apart('a', prepare)
  await t.rejects(a.call('restore', { path: '' }), /is not deleted/)
  a.kernel.remove('d/f')
  a.kernel.remove('d')
  t.match(await a.call('restore', { path: '' }), { restored: 2 })
  t.same(await a.tree(), GOOD)
})

t.test('folders that were moved into each other are restored as they showed', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => {
    for (const folder of ['x', 'y']) kernel.mkdir(folder)
    for (const file of ['x/f', 'y/g']) kernel.write(file, file)
  })
  a.kernel.rename('x', 'y/x')
  b.kernel.rename('y', 'x/y')
  await world.heal()
  const [parted, time] = [await a.tree(), await moment(a)]
  const [outer] = Object.keys(parted).sort((one, other) => one.length - other.length)
  for (const path of ['', outer]) {
    a.kernel.write(`${outer}/newer`, 'newer')
    await a.call('restore', { path, at: time })
    await converges(t, world, parted)
  }
})
