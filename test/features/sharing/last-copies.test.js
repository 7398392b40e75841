// Slow, so `scripts/test --quick` leaves it out.
/** Changes of membership never take the only copy of anything. */
import { constants } from 'node:fs'
import t from 'tap'
import { sleep } from '../../../dist/base/environment.js'
import { holdDownloads } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { collect } from '../../support/moments.js'
import {
  addDevice,
  addServer,
  agree,
  kept,
  leave,
  setRole,
  storeAt,
  team,
  UNTOUCHED,
} from '../../support/team.js'

const evict = (machine, path) => machine.call('evict', { path, force: false })

t.test('what an editor gave only to viewers before leaving reaches the owner', async (t) => {
  const { world, a, b, v, w } = await team({ b: 'editor', v: 'viewer', w: 'viewer' })
  world.partition([b, v, w])
  b.kernel.write('S/report', 'only copy')
  await world.quiet()
  await leave(b)
  await world.quiet()
  await world.heal()
  await agree(t, [a, v, w], { ...UNTOUCHED, 'S/report': 'only copy' })
  // Had the owner removed them meanwhile, the viewers would have let go of it.
  t.strictSame(await b.tree(), kept('report', 'only copy'))
})

t.test('a file that is written while a leaving waits for receipts is kept', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  b.kernel.write('S/early', 'delivered')
  await world.quiet()
  const [peer] = b.device.sync.peers.connected()
  const request = peer.request.bind(peer)
  peer.request = async (type, query) => {
    const reply = await request(type, query)
    if (type !== 'keeps') return reply
    peer.request = request
    holdDownloads(a)
    b.kernel.write('S/late', 'only copy')
    await sleep(b.replica.env.clock, 3000)
    return reply
  }
  await leave(b)
  await world.time.run(60_000)
  t.strictSame(await b.tree(), kept('late', 'only copy'))
})

t.test("leaving waits for others to fetch someone else's file that the user moved there", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const c = await world.add('c')
  c.kernel.mkdir('T')
  c.kernel.write('T/video', 'only copy')
  await invite(world, c, 'T', b, 'editor')
  await world.heal()
  const resume = holdDownloads(a)
  await world.time.finish(b.kernel.rename('T/video', 'S/video'))
  await world.quiet()
  await t.rejects(leave(b), /1 file/)
  resume()
  await world.quiet()
  await leave(b)
  t.equal(await a.read('S/video'), 'only copy')
})

t.test("a removed member who leaves keeps someone else's file that they had moved there", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const c = await world.add('c')
  c.kernel.mkdir('T')
  c.kernel.write('T/video', 'only copy')
  await invite(world, c, 'T', b, 'editor')
  await world.heal()
  holdDownloads(a)
  await world.time.finish(b.kernel.rename('T/video', 'S/video'))
  await world.quiet()
  await setRole(a, b, 'none')
  await world.quiet()
  await leave(b)
  await world.quiet()
  t.strictSame(await b.tree(), { T: null, ...kept('video', 'only copy') })
})

t.test(
  "leaving is refused with the last copy of a removed member's file, and not with a spare",
  async (t) => {
    const { world, a, b, c } = await team({ b: 'editor', c: 'editor' })
    await evict(a, 'S')
    await a.call('pin', { path: 'S/file' })
    c.kernel.write('S/work', 'by c')
    await world.quiet()
    await setRole(a, c, 'none')
    await world.quiet()
    await t.rejects(leave(b), /1 file/)
    await a.call('pin', { path: 'S' })
    await world.quiet()
    await b.crash()
    await world.heal()
    await leave(b)
    await world.quiet()
    t.strictSame(await b.tree(), {})
  },
)

t.test("nobody drops a file on the word of another member's Team Server", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  await addServer(world, b)
  await evict(b, 'S')
  a.kernel.write('S/work', 'only copy')
  await world.quiet()
  await t.rejects(evict(a, 'S/work'), /no connected device has 1 file/)
})

for (const verb of ['evict', 'expel']) {
  for (const [keeper, seed] of [
    ['viewer', 1],
    ['server', 3],
  ]) {
    t.test(`work that may yet be refused survives ${verb} when only a ${keeper} has it`, async (t) => {
      const { world, a, b, v } = await team({ b: 'owner', v: 'viewer' }, { seed })
      world.partition([b, keeper === 'viewer' ? v : await addServer(world, b)])
      b.kernel.write('S/work', 'only copy')
      // With the server, these make a snapshot that replaces the commit.
      for (let count = 0; count < 8; count++) {
        await world.time.run(5000)
        b.kernel.fs.setAttributes(b.kernel.nodeOf('S/work'), { mode: 0o640 + count })
      }
      await world.quiet()
      const refusal = await b.call(verb, { path: 'S/work', force: false }).catch(({ message }) => message)
      await collect(b)
      await setRole(a, b, 'viewer')
      await world.heal()
      t.equal(await b.read('S (kept)/work'), 'only copy')
      t.match(refusal, /no connected device that may write there has 1 file/)
    })
  }
}

t.test(
  "a viewer's word counts once it has passed on an owner's report that they have the work",
  async (t) => {
    const { world, a, b, v } = await team({ b: 'editor', v: 'viewer' })
    world.partition()
    b.kernel.write('S/work', 'text')
    await world.meet(b, v)
    await world.meet(a, v)
    world.partition([b, v])
    await world.quiet()
    await evict(b, 'S/work')
    t.strictSame(b.row('S/work').holding.held, [])
  },
)

t.test('an editor keeps what another dropped on their word, when both are demoted', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'editor' })
  world.partition([b, c])
  b.kernel.write('S/work', 'only copy')
  await world.quiet()
  await evict(b, 'S/work')
  for (const member of [b, c]) await setRole(a, member, 'viewer')
  await world.heal()
  await collect(c)
  t.strictSame(await c.tree(), { ...UNTOUCHED, ...kept('work', 'only copy') })
})

t.test('a refused file that only the Team Server has comes back from there', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const server = await addServer(world, b)
  world.partition([b, server])
  b.kernel.write('video', 'only copy')
  await world.quiet()
  await evict(b, '')
  await world.time.finish(b.kernel.rename('video', 'S/video'))
  await world.quiet()
  await setRole(a, b, 'viewer')
  await world.meet(a, server)
  await collect(server)
  await world.heal()
  t.equal(await b.read('S (kept)/video'), 'only copy')
})

t.test('work that meets a demotion is kept, and a promotion brings the device back', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const { handle } = b.kernel.open('S/file', constants.O_RDWR)
  b.kernel.fs.write(handle, 0, Buffer.from('FIRST'))
  await setRole(a, b, 'viewer')
  await world.time.run(2000)
  world.partition()
  b.kernel.fs.release(handle)
  await world.time.run(60_000)
  await setRole(a, b, 'editor')
  await world.heal()
  b.kernel.write('S/later', 'as an editor')
  await world.quiet()
  t.strictSame(await a.tree(), { ...UNTOUCHED, 'S/later': 'as an editor' })
  t.strictSame(await b.tree(), { ...(await a.tree()), ...kept('file', 'FIRST') })
  t.equal(storeAt(b).version, storeAt(a).version)
})

t.test(
  'a tree that is moved into a share too late is kept with its empty folders and attributes',
  async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    for (const path of ['P', 'P/empty']) b.kernel.mkdir(path)
    b.kernel.write('P/f', 'text')
    b.kernel.fs.setExtended(b.kernel.nodeOf('P/f'), 'user.note', Buffer.from('kept'))
    await world.meet(b)
    await world.time.finish(b.kernel.rename('P', 'S/P'))
    await setRole(a, b, 'viewer')
    await world.heal()
    t.strictSame(await b.tree(), {
      ...UNTOUCHED,
      ...kept('P', null),
      ...kept('P/empty', null),
      ...kept('P/f', 'text'),
    })
    t.strictSame(b.kernel.fs.listExtended(b.kernel.nodeOf('S (kept)/P/f')), ['user.note'])
  },
)

t.test("a demoted user's device keeps what a lost sibling wrote", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const laptop = await addDevice(world, b, 'laptop')
  world.partition([b, laptop])
  laptop.kernel.write('S/work', 'only copy')
  await world.quiet()
  await setRole(a, b, 'viewer')
  await world.meet(a, b)
  await collect(b)
  t.strictSame(await b.tree(), { ...UNTOUCHED, ...kept('work', 'only copy') })
})

t.test(
  'a viewer that takes refused work back keeps its pins, and the files that others count on',
  async (t) => {
    const { world, a, b, v } = await team({ b: 'editor', v: 'viewer' })
    for (const machine of [b, v]) await evict(machine, 'S')
    a.kernel.mkdir('S/photos')
    a.kernel.write('S/photos/p', 'only copy')
    await world.quiet()
    await v.call('pin', { path: 'S/photos' })
    await evict(a, 'S/photos')
    world.partition()
    b.kernel.write('S/late', 'refused')
    await world.meet(b, v)
    await setRole(a, b, 'none')
    world.partition([a, v])
    t.ok(v.row('S/late'))
    t.ok(await world.time.run(60_000, () => !v.kernel.walk().some(({ path }) => path === 'S/late')))
    await world.meet(v)
    await collect(v)
    await world.heal()
    t.equal(await a.read('S/photos/p'), 'only copy')
    t.equal(v.replica.localContent.presenceOf(v.row('S/photos/p')), 'pinned')
  },
)

for (const force of [false, true]) {
  const outcome = force ? 'is refused after a forced removal' : 'is fetched before its removal'
  t.test(`what a device gave only to the Team Server ${outcome}`, async (t) => {
    const { world, a } = await team({})
    await a.call('share', { path: 'S' })
    const laptop = await addDevice(world, a, 'laptop')
    const server = await addServer(world, a)
    world.partition([laptop, server])
    for (const path of ['private', 'S/thesis']) laptop.kernel.write(path, 'last work')
    await world.quiet()
    await t.rejects(a.call('removeDevice', { device: 'laptop' }), /--force/)
    if (!force) world.partition([a, server])
    if (!force) await world.time.run(60_000, () => a.device.sync.peers.all().length > 0)
    await a.call('removeDevice', { device: 'laptop', force })
    await world.meet(a, server)
    t.strictSame(await a.tree(), {
      ...UNTOUCHED,
      ...(!force && { private: 'last work', 'S/thesis': 'last work' }),
    })
    t.ok(server.replica.stores.byId(storeAt(a).id))
  })
}

t.test("old versions and deleted files that only the leaver has go to the leaver's trash", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.mkdir('S/d')
  for (const text of ['one', 'two', 'three']) {
    for (const name of ['file', 'd/deleted']) b.kernel.write(`S/${name}`, `${name} ${text}`)
    await world.quiet()
  }
  b.kernel.removeTree('S/d')
  await world.heal()
  await leave(b)
  await world.heal()
  t.strictSame([await a.tree(), await b.tree()], [{ S: null, 'S/file': 'file three' }, {}])
  const top = 'S (old versions)'
  await b.call('restore', { path: top })
  const texts = async (path) => {
    const found = []
    for (const { version } of await b.call('history', { path }))
      found.push(atob((await b.call('read', { path, version, offset: 0 })).data))
    return found
  }
  t.strictSame(await texts(`${top}/file`), ['file two', 'file one'])
  t.strictSame(await texts(`${top}/d/deleted`), ['d/deleted three', 'd/deleted two', 'd/deleted one'])
  t.strictSame(b.faults, [])
})
