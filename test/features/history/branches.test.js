// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { seededBytes } from '../../support/seeded.js'
import { apart, converges } from '../../sim/scene.js'
import { HOUR, moment, save } from '../../support/moments.js'

const BOTH = { d: null, 'd/f': ['from a', 'from b'] }
const viewOn = (machine) => `d/${machine.kernel.list('d').find((name) => name.startsWith('f-'))}`
const labelOf = async (machine, device) =>
  (await machine.call('conflicts'))[0].branches.find((branch) => branch.device === device).version

/** `d/f` has a branch from each device. The times are before it existed, before the conflict, and during it. */
async function conflicted(names = 'ab') {
  const scene = await apart(names, (kernel) => kernel.mkdir('d'))
  const { world, a } = scene
  const empty = await moment(a)
  await save(a, 'd/f', 'first')
  await world.meet(...world.machines)
  const single = await moment(a)
  for (const machine of world.machines) await save(machine, 'd/f', `from ${machine.name}`)
  await world.heal()
  return { ...scene, empty, single, open: await moment(a) }
}

async function isOpenAgain(t, { world, a, b }) {
  await converges(t, world, BOTH)
  for (const machine of [a, b]) t.equal(await machine.read('d/f'), `from ${machine.name}`, 'its own branch')
}

const CHANGES = {
  "a's branch is overwritten": ({ a }) => save(a, 'd/f', 'bad'),
  'both branches are overwritten': async ({ a, b }) => [await save(a, 'd/f', 'x'), await save(b, 'd/f', 'y')],
  'it is resolved': async ({ a }) => a.call('resolve', { path: 'd/f', keep: await labelOf(a, 'b') }),
  'a view is deleted': ({ a }) => a.kernel.remove(viewOn(a)),
  'a view is renamed': ({ a }) => a.kernel.rename(viewOn(a), 'd/kept'),
  'the plain name is deleted': ({ a }) => a.kernel.remove('d/f'),
  'the folder is deleted': ({ a }) => a.kernel.removeTree('d'),
}
for (const [name, change] of Object.entries(CHANGES)) {
  for (const device of 'ab') {
    t.test(`--at on ${device} brings back a conflict after ${name}, and can be undone`, async (t) => {
      const scene = await conflicted()
      const { world, a, open, [device]: machine } = scene
      await change(scene)
      await world.quiet()
      const [changed, later] = [await a.tree(), await moment(a)]
      await machine.crash()
      await world.quiet()
      t.ok((await machine.call('restore', { path: '', at: open })).restored > 0)
      await isOpenAgain(t, scene)
      t.match(await machine.call('restore', { path: '', at: open }), { restored: 0, deleted: 0 })
      await machine.call('restore', { path: '', at: later })
      await converges(t, world, changed)
    })
  }
}

for (const device of 'ab') {
  t.test(`--at on ${device} goes back to before the conflict, and before the file`, async (t) => {
    const scene = await conflicted()
    const { world, empty, single, open, [device]: machine } = scene
    await machine.call('restore', { path: 'd', at: single })
    await converges(t, world, { d: null, 'd/f': 'first' })
    await machine.call('restore', { path: 'd/f', at: open })
    await isOpenAgain(t, scene)
    t.match(await machine.call('restore', { path: 'd', at: empty }), { deleted: 1 })
    await converges(t, world, { d: null })
    await machine.call('restore', { path: 'd/f' })
    await isOpenAgain(t, scene)
  })

  for (const order of ['plain name', 'views']) {
    t.test(`a folder that ${device} emptied, ${order} first, comes back with each branch once`, async (t) => {
      const { world, a, [device]: machine } = await conflicted('abc')
      for (let round = 0; round < 2; round++) {
        const names = machine.kernel.list('d').sort()
        for (const name of order === 'views' ? names : names.toReversed()) machine.kernel.remove(`d/${name}`)
        machine.kernel.remove('d')
        await world.quiet()
        await a.call('restore', { path: 'd' })
        await converges(t, world, { d: null, 'd/f': ['from a', 'from b', 'from c'] })
      }
    })
  }

  t.test(`undeleting the plain name on ${device} leaves the file that the view became`, async (t) => {
    const { world, [device]: machine } = await conflicted()
    const [view, own] = [viewOn(machine), `from ${device}`]
    const other = await machine.read(view)
    machine.kernel.remove('d/f')
    t.equal(await machine.read('.bbfs/trash/d/f'), own)
    await machine.call('restore', { path: 'd/f' })
    await converges(t, world, { d: null, 'd/f': own, [view]: other })
  })

  t.test(`--version on ${device} replaces the branch that the path names`, async (t) => {
    const { world, [device]: machine } = await conflicted()
    const [own, other] = [await machine.read('d/f'), await machine.read(viewOn(machine))]
    const { version } = (await machine.call('history', { path: 'd/f' })).at(-1)
    const at = await moment(machine)
    await machine.call('restore', { path: 'd/f', version })
    await converges(t, world, { d: null, 'd/f': ['first', other] })
    await machine.call('restore', { path: viewOn(machine), at })
    await converges(t, world, BOTH)
    await machine.call('restore', { path: viewOn(machine), version })
    await converges(t, world, { d: null, 'd/f': ['first', own] })
  })
}

t.test('a folder that both devices deleted at once comes back with each branch once', async (t) => {
  const scene = await conflicted()
  const { world, a, b } = scene
  world.partition()
  for (const machine of [a, b]) machine.kernel.removeTree('d')
  await world.heal()
  await a.call('restore', { path: 'd' })
  await isOpenAgain(t, scene)
})

t.test('undeleting a folder leaves a conflict resolved that was resolved long before', async (t) => {
  const { world, a } = await conflicted()
  a.kernel.remove(viewOn(a))
  await world.time.run(HOUR)
  a.kernel.removeTree('d')
  await a.call('restore', { path: 'd' })
  await converges(t, world, { d: null, 'd/f': 'from a' })
})

t.test('--at ends a branch that came later, and keeps the one that was there', async (t) => {
  const { world, a, b } = await apart('ab')
  await save(a, 'f', 'from a')
  const at = await moment(a)
  await save(b, 'f', 'from b')
  await world.heal()
  await a.call('restore', { path: '', at })
  await converges(t, world, { f: 'from a' })
})

t.test('--at keeps both of two files that were renamed to one name', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => ['x', 'y'].map((name) => kernel.write(name, name)))
  a.kernel.rename('x', 'z')
  b.kernel.rename('y', 'z')
  await world.heal()
  const [tree, at] = [await a.tree(), await moment(a)]
  t.match(await a.call('restore', { path: '', at }), { restored: 0, deleted: 0 })
  for (const name of Object.keys(tree)) a.kernel.remove(name)
  await a.call('restore', { path: '', at })
  await converges(t, world, tree)
})

t.test('a file stays as it is while one of its earlier branches is out of reach', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'first'))
  await save(a, 'f', 'from a')
  await save(b, 'f', seededBytes(1e6))
  const at = await moment(a)
  for (const machine of [a, b]) await save(machine, 'f', 'latest')
  await world.meet(a, b)
  await t.rejects(a.call('restore', { path: 'f', at }), /No connected device has the content/)
  t.strictSame(await a.tree(), { f: 'latest' })
})

for (const [when, kept] of [
  ['empty', 'from a'],
  ['single', 'first'],
]) {
  t.test(`a stale device that restores the ${when} folder spares what it has not seen`, async (t) => {
    const { world, a, b, [when]: at } = await conflicted()
    world.partition()
    await save(b, 'd/f', 'unseen edit')
    await save(b, 'd/new', 'unseen file')
    await a.call('restore', { path: '', at })
    await converges(t, world, { d: null, 'd/f': [kept, 'unseen edit'], 'd/new': 'unseen file' })
  })
}
