// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { holdDownloads } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import {
  addDevice,
  addServer,
  agree,
  kept,
  rolesOn,
  setRole,
  storeAt,
  team,
  UNTOUCHED,
} from '../../support/team.js'

t.test("a removed user's undelivered work stays on their device, also after they leave", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.write('S/draft', 'unsent')
  await setRole(a, b, 'none')
  await world.heal()
  t.strictSame(await a.tree(), UNTOUCHED)
  t.strictSame(await b.tree(), { ...UNTOUCHED, 'S/draft': 'unsent' })
  await b.call('leave', { path: 'S', force: false })
  await world.quiet()
  t.strictSame(await b.tree(), kept('draft', 'unsent'))
})

t.test("a demoted user's undelivered work is kept beside the shared folder", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.write('S/file', 'unsent')
  await setRole(a, b, 'viewer')
  await world.heal()
  t.strictSame(await a.tree(), UNTOUCHED)
  t.strictSame(await b.tree(), { ...UNTOUCHED, ...kept('file', 'unsent') })
  t.equal(storeAt(b).version, storeAt(a).version)
})

for (const how of ['with --force', 'after being removed']) {
  t.test(`leaving ${how} keeps a file that the others have heard of but not fetched`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    holdDownloads(a)
    b.kernel.write('S/draft', 'only copy')
    await world.quiet()
    await t.rejects(b.call('leave', { path: 'S', force: false }), /You wrote or keep 1 file/)
    if (how === 'after being removed') await setRole(a, b, 'none')
    await world.quiet()
    await b.call('leave', { path: 'S', force: how === 'with --force' })
    await world.quiet()
    t.strictSame(await b.tree(), kept('draft', 'only copy'))
  })
}

t.test('leaving on one device keeps a file that only another device of the user has', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const laptop = await addDevice(world, b, 'laptop')
  laptop.kernel.write('S/delivered', 'everywhere')
  await world.quiet()
  holdDownloads(a)
  world.partition([a, laptop])
  laptop.kernel.write('S/draft', 'only copy')
  await world.quiet()
  world.partition([b, a])
  await world.quiet()
  await t.rejects(b.call('leave', { path: 'S', force: false }), /You wrote or keep 1 file/)
  await b.call('leave', { path: 'S', force: true })
  await world.heal()
  for (const machine of [b, laptop]) t.strictSame(await machine.tree(), kept('draft', 'only copy'))
})

for (const first of ['the owner', 'its sibling']) {
  t.test(
    `leaving on a device that never heard of a file keeps it on the one that wrote it, ${first} first`,
    async (t) => {
      const { world, a, b } = await team({ b: 'editor' })
      const laptop = await addDevice(world, b, 'laptop')
      holdDownloads(a)
      world.partition([a, laptop])
      laptop.kernel.write('S/draft', 'only copy')
      await world.quiet()
      await b.call('leave', { path: 'S', force: false })
      await world.meet(b, first === 'the owner' ? a : laptop)
      await world.heal()
      for (const machine of [b, laptop]) t.strictSame(await machine.tree(), kept('draft', 'only copy'))
    },
  )
}

for (const role of ['editor', 'viewer']) {
  t.test(
    `a member (${role}) who took a commit before hearing of its author's removal converges`,
    async (t) => {
      const { world, a, b, c } = await team({ b: 'editor', c: role })
      world.partition()
      await setRole(a, b, 'none')
      b.kernel.write('S/late', 'late')
      await world.meet(b, c)
      t.equal(await c.read('S/late'), 'late')
      await world.heal()
      await agree(t, [a, c], { ...UNTOUCHED, ...(role === 'editor' && { 'S/late': 'late' }) })
      t.equal(await b.read('S/late'), 'late')
    },
  )
}

t.test("a viewer's removal of a lost device counts, even on top of a removed user's commit", async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'viewer' })
  const lost = await addDevice(world, c, 'lost')
  world.partition()
  await setRole(a, b, 'none')
  b.kernel.write('S/late', 'late')
  await world.meet(b, c)
  await c.call('removeDevice', { device: 'lost' })
  await world.meet(a, c)
  a.kernel.write('S/file', 'after')
  await world.heal()
  await agree(t, [a, c], { S: null, 'S/file': 'after' })
  t.equal(await lost.read('S/file'), 'first')
})

for (const how of ['left', 'was removed']) {
  t.test(`a user who ${how} can be invited again, on all their devices`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    const laptop = await addDevice(world, b, 'laptop')
    laptop.kernel.write('S/file', 'delivered')
    await world.quiet()
    await (how === 'left' ? b.call('leave', { path: 'S', force: false }) : setRole(a, b, 'none'))
    await world.quiet()
    t.strictSame(rolesOn(a), { a: 'owner' })
    t.strictSame(await laptop.tree(), how === 'left' ? {} : { S: null, 'S/file': 'delivered' })
    a.kernel.write('S/file', 'meanwhile')
    await invite(world, a, 'S', b, 'editor')
    await world.quiet()
    laptop.kernel.write('S/new', 'back')
    await world.quiet()
    await agree(t, [a, b, laptop], { S: null, 'S/file': 'meanwhile', 'S/new': 'back' })
  })
}

t.test(
  'a viewer promoted by an owner who was being demoted stays a viewer, and keeps their work',
  async (t) => {
    const { world, a, b, c } = await team({ b: 'owner', c: 'viewer' })
    world.partition([b, c])
    await setRole(a, b, 'viewer')
    await setRole(b, c, 'editor')
    await world.quiet()
    c.kernel.write('S/file', 'by c')
    await world.quiet()
    await world.heal()
    t.strictSame(rolesOn(a), { a: 'owner', b: 'viewer', c: 'viewer' })
    await agree(t, [a], UNTOUCHED)
    t.strictSame(await c.tree(), { ...UNTOUCHED, ...kept('file', 'by c') })
    for (const machine of [b, c]) t.equal(storeAt(machine).version, storeAt(a).version)
  },
)

t.test('a member whom another relied on to keep a file cannot leave with the last copy', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  await a.call('expel', { path: 'S/file', force: false })
  await t.rejects(b.call('leave', { path: 'S', force: false }), /You wrote or keep 1 file/)
  await a.call('admit', { path: 'S/file' })
  await world.quiet()
  await b.call('leave', { path: 'S', force: false })
  await world.quiet()
  t.strictSame(await b.tree(), {})
  t.equal(await a.read('S/file'), 'first')
})

for (const how of ['steps down', 'leaves']) {
  t.test(`a viewer keeps the folder when its only writer ${how} for an owner who is offline`, async (t) => {
    const { world, a, b, c } = await team({ b: 'viewer', c: 'viewer' })
    const laptop = await addDevice(world, c, 'laptop')
    world.partition([a, c, laptop])
    await setRole(a, b, 'owner')
    await (how === 'leaves' ? a.call('leave', { path: 'S', force: false }) : setRole(a, a, 'viewer'))
    await world.quiet()
    t.strictSame(await c.tree(), UNTOUCHED)
    await world.heal()
    b.kernel.write('S/file', 'after')
    await world.quiet()
    await agree(t, [b, c, laptop], { S: null, 'S/file': 'after' })
  })
}

t.test('a demoted owner keeps undelivered work whose commits a snapshot has replaced', async (t) => {
  const { world, a, b } = await team({ b: 'owner' }, { seed: 3 })
  world.partition()
  await setRole(a, b, 'viewer')
  b.kernel.write('S/early', 'unsent')
  for (let round = 0; round < 30; round++) {
    b.kernel.write('S/late', `round ${round}`)
    await world.time.run(6000)
  }
  const store = b.replica.stores.byId(storeAt(b).id)
  t.ok(
    b.replica.log.floor(store).some(({ writer }) => b.replica.log.certificateOf(store, writer).name === 'b'),
  )
  await world.heal()
  t.strictSame(await b.tree(), { ...UNTOUCHED, ...kept('early', 'unsent'), ...kept('late', 'round 29') })
  t.equal(storeAt(b).version, storeAt(a).version)
})

t.test('a member who was away while the folder changed hands catches up from a snapshot', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'editor' }, { seed: 3 })
  world.partition([a, c])
  await setRole(a, c, 'owner')
  await world.quiet()
  await a.call('leave', { path: 'S', force: false })
  for (let round = 0; round < 40; round++) {
    c.kernel.write('S/file', `round ${round}`)
    await world.time.run(6000)
  }
  t.ok(c.replica.log.floor(c.replica.stores.byId(storeAt(c).id)).length > 1)
  b.kernel.write('S/new', 'made while away')
  await world.heal()
  await agree(t, [b, c], { S: null, 'S/file': 'round 39', 'S/new': 'made while away' })
})

t.test('a removal by an owner who had just been removed does not shut its target out', async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'owner' })
  world.partition()
  await setRole(c, a, 'none')
  await setRole(a, b, 'none')
  await world.meet(a, b)
  await world.meet(b, c)
  await world.heal()
  c.kernel.write('S/file', 'after')
  await world.quiet()
  t.strictSame(rolesOn(b), { b: 'owner', c: 'owner' })
  await agree(t, [b, c], { S: null, 'S/file': 'after' })
})

t.test('leaving beats a rename of the folder on another device, and keeps its work', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const laptop = await addDevice(world, b, 'laptop')
  world.partition([a, b])
  await world.time.finish(laptop.kernel.rename('S', 'R'))
  laptop.kernel.write('R/draft', 'unsent')
  await b.call('leave', { path: 'S', force: false })
  await world.quiet()
  await world.heal()
  for (const machine of [b, laptop]) t.strictSame(await machine.tree(), kept('draft', 'unsent'))
})

t.test('work that only a snapshot holds arrives, though its owner became an editor meanwhile', async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'editor' }, { seed: 3 })
  world.partition([b, c])
  await setRole(b, a, 'editor')
  for (let round = 0; round < 30; round++) {
    a.kernel.write('S/file', `round ${round}`)
    await world.time.run(6000)
  }
  await world.heal()
  t.equal(rolesOn(c).a, 'editor')
  await agree(t, [a, b, c], { S: null, 'S/file': 'round 29' })
})

t.test(
  'a device that has not heard that its server was dismissed does not let it back into a share',
  async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    const sibling = await addDevice(world, a, 'sibling')
    const server = await addServer(world, a)
    // The two devices of the owner hear of each other only through the editor, who has no part in their own store.
    world.partition([a, b], [sibling, b])
    await a.call('dismissServer', { server: 'server' })
    await world.quiet()
    for (const { replica } of [a, b, sibling])
      t.equal(
        replica.stores.roleOf(replica.stores.byId(storeAt(a).id), server.replica.identity.certificate),
        undefined,
      )
  },
)

t.test("a device that takes back unsent work keeps its user's resignation", async (t) => {
  const { world, a, b } = await team({ b: 'owner' })
  const laptop = await addDevice(world, b, 'laptop')
  world.partition()
  b.kernel.write('S/file', 'before resigning')
  await world.quiet()
  await setRole(b, b, 'viewer')
  laptop.kernel.write('S/draft', 'unsent')
  // No writer is there to put a commit on top of the resignation.
  world.partition([b, laptop])
  await world.quiet()
  t.strictSame(await laptop.tree(), { S: null, 'S/file': 'before resigning', ...kept('draft', 'unsent') })
  t.equal(storeAt(laptop).version, storeAt(b).version)
  await world.heal()
  await agree(t, [a], { S: null, 'S/file': 'before resigning' })
})

t.test('the conflicts of a folder that was left are not listed while it waits, hidden', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  for (const machine of [a, b]) machine.kernel.write('S/file', `by ${machine.name}`)
  await world.heal()
  t.equal(b.api.conflicts().length, 1)
  world.partition()
  await b.call('leave', { path: 'S', force: true })
  t.equal(b.replica.stores.all().length, 2)
  t.strictSame([b.api.conflicts(), b.api.status().conflicts], [[], 0])
})
