// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { withKind } from '../../../dist/model/ids.js'
import { emigrantPlace } from '../../../dist/model/places.js'
import { placeOf } from '../../../dist/tree/editor.js'
import { collect, DAY, save, versionsOf } from '../../support/moments.js'
import { apart, converges } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { addDevice, leave, setRole, storeAt, team, UNTOUCHED } from '../../support/team.js'

const CHANGES = {
  shares: (a) => a.call('share', { path: 'top' }),
  'moves into a share': (a) => a.world.time.finish(a.kernel.rename('top', 'S/top')),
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
      await change(a)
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

for (const aliased of ['another file', 'the file itself']) {
  t.test(`a pin follows a file that leaves in the same commit as an alias of ${aliased}`, async (t) => {
    const { world, a } = await team({ b: 'editor' })
    a.kernel.write('f', 'edited as it left')
    await world.quiet()
    const { database, tree, objects, localContent, author, stores } = a.replica
    database.transact(() => localContent.setPresence(a.row('f'), 'pinned'))
    const file = a.row('f')
    const share = stores.all().find(({ number }) => number !== file.store)
    const [least, other] = ['0', '1'].map((digit) => withKind(`${'0'.repeat(30)}${digit}0`, 'file'))
    const [leaver, target] = aliased === 'another file' ? [file.id, other] : [least, file.id]
    // The mover had not seen the file's content, so the file goes on showing here.
    const place = emigrantPlace(placeOf(file), file.slot, [], { count: 1, store: share.id })
    const records = [
      { type: 'place', object: leaver, version: author.version(file.state.place, place) },
      { type: 'alias', object: least, target },
    ]
    database.transact(() => tree.apply(file.store, records))
    t.ok(objects.reload(file).slot)
    t.equal(objects.get({ store: share.number, id: file.id })?.presence, 'pinned')
  })
}

t.test(
  "a file's id and branches go along to another store, and its earlier and later versions do not",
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
    t.strictSame((await versionsOf(c, 'T/file')).sort(), ['by a', 'by b'])
    t.equal(c.api.conflicts()[0].ancestor, null)
    t.equal(a.api.conflicts()[0].ancestor.version, ancestor.version)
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

t.test(
  'an edit made a month before its device hears of the move is a branch beside newer work',
  async (t) => {
    for (const meanwhile of [undefined, 'newer still']) {
      const { world, a, b } = await apart('ab', (kernel) => (kernel.mkdir('D'), kernel.write('D/f', 'base')))
      await save(b, 'D/f', 'small edit')
      await save(a, 'D/f', 'a week of work')
      await a.call('share', { path: 'D' })
      if (meanwhile) await save(a, 'D/f', meanwhile)
      await world.time.run(32 * DAY)
      await collect(a)
      await converges(t, world, { D: null, 'D/f': [meanwhile ?? 'a week of work', 'small edit'] })
    }
  },
)

t.test('an edit follows a file out of a share after the trash there has expired', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  await save(b, 'S/file', 'late edit')
  await world.time.finish(a.kernel.rename('S/file', 'mine'))
  await world.time.run(32 * DAY)
  await collect(a)
  await world.heal()
  t.strictSame(await a.tree(), { S: null, mine: 'late edit' })
  t.strictSame(await b.tree(), { S: null })
  t.strictSame(await a.call('trash'), [])
})

t.test('an expelled share that its only member leaves stays expelled, and whole', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const laptop = await addDevice(world, a, 'laptop')
  await setRole(a, b, 'none')
  await world.quiet()
  await laptop.call('expel', { path: 'S' })
  await world.quiet()
  await leave(laptop)
  await world.quiet()
  t.strictSame(laptop.api.expelled(), ['S'])
  t.strictSame(laptop.kernel.list(), [])
  t.strictSame(await a.tree(), UNTOUCHED)
  await laptop.call('admit', { path: 'S' })
  await world.quiet()
  t.strictSame(await laptop.tree(), UNTOUCHED)
})

t.test('a folder that returns to a share does not move one that was in a cycle with it', async (t) => {
  for (const [mine, theirs] of ['xy', 'yx']) {
    const { world, a, b } = await team({ b: 'editor' })
    for (const folder of ['S/x', 'S/y']) a.kernel.mkdir(folder)
    await world.quiet()
    world.partition()
    a.kernel.rename(`S/${mine}`, `S/${theirs}/in`)
    a.kernel.mkdir('away')
    await world.time.finish(a.kernel.rename(`S/${theirs}/in`, 'away/back'))
    b.kernel.rename(`S/${theirs}`, `S/${mine}/in`)
    await world.heal()
    const paths = () => a.kernel.walk().map(({ path }) => path)
    const expected = paths().map((path) => path.replace(/^away/, 'S/away'))
    await world.time.finish(a.kernel.rename('away', 'S/away'))
    t.strictSame(paths().sort(), expected.sort())
    t.strictSame(a.kernel.staleNames(), [])
  }
})

t.test('a mode and attributes that are set as a file moves go along with it', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => (kernel.mkdir('D'), kernel.write('D/f', 'text')))
  await a.call('share', { path: 'D' })
  b.kernel.fs.setExtended(b.kernel.nodeOf('D/f'), 'user.note', Buffer.from('kept'))
  b.kernel.fs.setAttributes(b.kernel.nodeOf('D/f'), { mode: 0o755 })
  await converges(t, world, { D: null, 'D/f': 'text' })
  for (const { kernel } of [a, b]) {
    t.strictSame(kernel.fs.listExtended(kernel.nodeOf('D/f')), ['user.note'])
    t.equal(kernel.stat('D/f').mode & 0o777, 0o755)
  }
})

for (const verb of ['evict', 'expel']) {
  t.test(
    `the only copy is kept and served when a sibling moves it to where it has run ${verb}`,
    async (t) => {
      const { world, a, b } = await team({ b: 'editor' })
      const desktop = await addDevice(world, b, 'desktop')
      await desktop.call(verb, { path: 'S', force: false })
      b.kernel.write('video', 'only copy')
      await world.quiet()
      await b.call('evict', { path: 'video', force: false })
      await world.time.finish(b.kernel.rename('video', 'S/video'))
      await world.meet(b, desktop)
      await world.time.run(32 * DAY)
      await collect(desktop)
      await world.heal()
      t.equal(await a.read('S/video'), 'only copy')
    },
  )
}

t.test('a folder that still shows in the source cannot be moved into itself in the target', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  a.kernel.mkdir('S/top')
  await world.quiet()
  world.partition()
  await world.time.finish(a.kernel.rename('S/top', 'top'))
  b.kernel.mkdir('S/top/late')
  world.partition([a, b])
  t.ok(await world.time.run(60_000, () => a.kernel.stat('S/top')))
  await t.rejects(async () => a.kernel.rename('S/top', 'top/inner'), { code: 'EXDEV' })
  await world.quiet()
  t.match(await a.tree(), { top: null, 'top/late': null })
})

t.test('a device that hears of the target first undoes nothing in a moved folder', async (t) => {
  const { world, a } = await team({})
  await a.call('share', { path: 'S' })
  a.kernel.mkdir('top')
  for (const name of ['f', 'deleted']) a.kernel.write(`top/${name}`, 'text')
  const laptop = await addDevice(world, a, 'laptop')
  const release = world.wires.holdBack('laptop', a.replica.stores.root.id)
  a.kernel.remove('top/deleted')
  await world.time.finish(a.kernel.rename('top', 'S/top'))
  await world.time.finish(a.kernel.rename('S/top/f', 'out'))
  await world.time.run(5000)
  t.ok(laptop.kernel.stat('S/top'))
  t.notOk(laptop.kernel.stat('out'))
  release()
  await converges(t, world, { S: null, 'S/file': 'first', 'S/top': null, out: 'text' })
})

t.test('a late file that one device has carried over and deleted is not carried over again', async (t) => {
  const { world, a } = await team({})
  await a.call('share', { path: 'S' })
  a.kernel.mkdir('top')
  const laptop = await addDevice(world, a, 'laptop')
  world.partition()
  await world.time.finish(a.kernel.rename('top', 'S/top'))
  laptop.kernel.write('top/late', 'text')
  await world.quiet()
  // The laptop learns that the folder has left, and then only of what happens in the target.
  world.wires.holdBack('laptop', storeAt(a).id)
  world.partition([a, laptop])
  const hasHeard = () => laptop.row('top').state.place.heads.some(({ value }) => value.journey)
  t.ok(await world.time.run(60_000, () => hasHeard() && a.kernel.stat('top')))
  await world.meet(a)
  a.kernel.remove('S/top/late')
  const release = world.wires.holdBack('laptop', a.replica.stores.root.id)
  world.partition([a, laptop])
  await world.time.run(5000)
  release()
  await converges(t, world, { ...UNTOUCHED, 'S/top': null })
})

t.test('a new file that is deleted as soon as its folder has moved is not waited for', async (t) => {
  const { world, a } = await team({ b: 'editor' })
  a.kernel.mkdir('top')
  a.kernel.write('top/new', 'text')
  await world.time.finish(a.kernel.rename('top', 'S/top'))
  a.kernel.remove('S/top/new')
  await world.quiet()
  t.equal(storeAt(a).missingFiles, 0)
})

t.test(
  "a file that a viewer of T puts back in S stays in T too, where its owner's move took it",
  async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    a.kernel.mkdir('T')
    await invite(world, a, 'T', b, 'viewer')
    await world.heal()
    world.partition()
    await world.time.finish(a.kernel.rename('S/file', 'T/file'))
    await world.time.finish(b.kernel.rename('S/file', 'mine'))
    await world.heal()
    await world.time.finish(b.kernel.rename('mine', 'S/back'))
    await world.quiet()
    // Only someone who may write in T can take a file out of it. From here on, the two are separate files.
    await save(a, 'T/file', 'for T')
    await save(b, 'S/back', 'for S')
    await world.quiet()
    for (const machine of [a, b])
      t.strictSame(await machine.tree(), { S: null, 'S/back': 'for S', T: null, 'T/file': 'for T' })
    t.strictSame(await versionsOf(a, 'T/file'), ['for T', 'first'])
  },
)

t.test('an edit that follows its file into a share outlives a move back and a delete', async (t) => {
  const { world, a } = await team({ b: 'editor' })
  a.kernel.write('f', 'old')
  const laptop = await addDevice(world, a, 'laptop')
  const relay = await addDevice(world, a, 'relay')
  world.partition()
  await world.time.finish(a.kernel.rename('f', 'S/f'))
  await world.meet(a, relay)
  await save(laptop, 'f', 'late')
  await world.meet(laptop, relay)
  t.equal(await laptop.read('S/f'), 'late')
  await world.time.finish(a.kernel.rename('S/f', 'f'))
  a.kernel.remove('f')
  await world.heal()
  for (const machine of [a, laptop, relay]) t.strictSame(await machine.tree(), { ...UNTOUCHED, f: 'late' })
})
