// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { ROOT, withKind } from '../../dist/model/ids.js'
import { makeDot } from '../../dist/model/version-vector.js'
import { seededBytes } from '../support/seeded.js'
import { apart, converges, holdDownloads, permutations } from '../sim/scene.js'
import { World } from '../sim/world.js'

/** The AeroFS paper's messages for `count` objects at one path: each object, and each alias with its target. */
function messagesFor(count, trial) {
  const name = `trial ${trial}`
  const ids = Array.from({ length: count }, (_, rank) =>
    withKind(`${rank + 1}${String(trial).padStart(30, '0')}0`, 'file'),
  )
  const objects = ids.map((object, rank) => {
    const version = (value) => ({
      dot: makeDot(String(rank).repeat(16), 1),
      follows: [],
      device: 'd'.repeat(64),
      time: 0,
      value,
    })
    return [
      { type: 'place', object, version: version({ parent: ROOT, name, moves: 0, born: true }) },
      { type: 'body', object, version: version({ content: EMPTY, mtime: 0n }) },
    ]
  })
  const aliases = ids.flatMap((target, rank) =>
    ids.slice(0, rank).map((object) => [...objects[rank], { type: 'alias', object, target }]),
  )
  return { name, ids, messages: [...objects, ...aliases] }
}

for (const count of [2, 3, 4]) {
  // Every message is tried in every state that can be reached, which covers every order of delivery.
  t.test(`${count} objects at one path become one, in every order of delivery`, async (t) => {
    const machine = await new World(1).add('a')
    const { database, tree, objects, nameConflicts, stores } = machine.replica
    const store = stores.root.number
    const orders = new Map([['', []]])
    const faults = []
    let trials = 0
    for (const order of orders.values()) {
      for (let next = 0; next < (count * (count + 1)) / 2; next++) {
        const { name, ids, messages } = messagesFor(count, ++trials)
        for (const index of [...order, next]) {
          database.transact(() => tree.apply(store, messages[index]))
          await machine.world.time.finish(nameConflicts.job.drain())
        }
        const known = ids.filter((id) => objects.get({ store, id }))
        const candidates = objects.candidates(store, { parent: ROOT, name })
        const { aliases = [], state } = objects.reload({ store, id: known[0] })
        if (candidates.join() !== known.at(-1) || aliases.join() !== known.slice(0, -1).join())
          faults.push([...order, next])
        const key = `${known.map((id) => id[0])} ${state.body.heads.map(({ dot }) => dot[0])}`
        if (!orders.has(key)) orders.set(key, [...order, next])
      }
    }
    t.strictSame(faults, [], 'one object that is no alias, the greatest id, and no chain')
    t.ok(orders.size >= 2 ** count, `${orders.size} states`)
  })
}

t.test('three devices that made one path agree, whichever two meet first', async (t) => {
  for (const order of permutations([...'abc'])) {
    const scene = await apart('abc')
    for (const name of order) {
      scene[name].kernel.mkdir('d')
      scene[name].kernel.write('d/same', 'equal')
      scene[name].kernel.write('d/own', name)
    }
    await scene.world.meet(scene[order[0]], scene[order[1]])
    await scene.world.meet(scene[order[1]], scene[order[2]])
    await converges(t, scene.world, { d: null, 'd/own': ['a', 'b', 'c'], 'd/same': 'equal' })
  }
})

/** a and b have aliased their folders `d` and files `f`. c still knows only a's, and either id may be the greater. */
async function lateThird(seed) {
  const scene = await apart('abc', undefined, { seed })
  const { world, a, b, c } = scene
  for (const { kernel, name } of [a, b]) {
    kernel.mkdir('d')
    kernel.write(`d/from ${name}`, name)
    kernel.write('f', name)
  }
  await world.meet(a, c)
  await world.meet(a, b)
  return scene
}

for (const seed of [1, 2, 3, 4]) {
  t.test(`a record whose parent was aliased lands in the target (${seed})`, async (t) => {
    const { world, c } = await lateThird(seed)
    c.kernel.write('d/late', 'c')
    await converges(t, world, { d: null, 'd/from a': 'a', 'd/from b': 'b', 'd/late': 'c', f: ['a', 'b'] })
  })

  t.test(`an edit to an alias that arrives late replaces only what it saw (${seed})`, async (t) => {
    const { world, c } = await lateThird(seed)
    c.kernel.write('f', 'a, then c')
    await converges(t, world, { d: null, 'd/from a': 'a', 'd/from b': 'b', f: ['a, then c', 'b'] })
  })

  t.test(`an alias that is its target's ancestor leaves everything in reach (${seed})`, async (t) => {
    const { world, a, b, c } = await apart('abc', undefined, { seed })
    for (const { kernel, name } of [a, b]) {
      kernel.mkdir('d')
      kernel.write(`d/from ${name}`, name)
    }
    await world.meet(a, c)
    a.kernel.rename('d', 'e')
    const made = [...b.replica.log.newestFirst(b.replica.stores.root)].reverse()
    await world.meet(b, c)
    // c has aliased the two. a hears of b's folder alone, and moves it beneath its own.
    for (const commit of made) a.replica.inbox.receive(a.replica.stores.root, commit)
    a.kernel.mkdir('e/inner')
    a.kernel.rename('d', 'x')
    a.kernel.rename('x', 'e/inner/x')
    await converges(t, world, { x: null, 'x/from a': 'a', 'x/from b': 'b', 'x/inner': null })
  })

  t.test(`aliasing during a download still ends with both branches whole (${seed})`, async (t) => {
    const { world, a, b, c } = await apart('abc', undefined, { seed })
    const [first, second] = [seededBytes(4e6), seededBytes(1e5)]
    a.kernel.write('f', first)
    b.kernel.write('f', second)
    await world.time.run(1000)
    world.partition([a, c])
    t.ok(await world.time.run(5000, () => c.api.status().traffic.contentBytesReceived > 0))
    t.ok(c.api.status().traffic.contentBytesReceived < first.length, 'the download is under way')
    world.partition([b, c])
    await world.quiet()
    await world.heal()
    const expected = [first, second].map((bytes) => bytes.toString('latin1')).sort()
    t.ok((await c.tree()).f.every((text, index) => text === expected[index]))
    t.ok(c.api.status().traffic.contentBytesReceived < 1.05 * (4e6 + 1e5), 'nothing is fetched twice')
  })

  t.test(`aliasing under an expelled folder fetches nothing until it is admitted (${seed})`, async (t) => {
    const { world, a, b, c } = await apart('abc', (kernel) => kernel.mkdir('d'), { seed })
    await c.call('expel', { path: 'd' })
    for (const { kernel, name } of [a, b]) kernel.write('d/f', name)
    await world.heal()
    t.strictSame(await c.tree(), {})
    t.equal(c.api.status().traffic.contentBytesReceived, 0)
    await c.call('admit', { path: 'd' })
    await converges(t, world, { d: null, 'd/f': ['a', 'b'] })
  })
}

t.test('a folder that is aliased with an expelled one goes on showing its own files', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.mkdir('old'))
  a.kernel.write('old/big', '1')
  await world.heal()
  await b.call('expel', { path: 'old' })
  world.partition()
  b.kernel.mkdir('work')
  b.kernel.write('work/mine', 'm')
  a.kernel.rename('old', 'work')
  await world.heal()
  t.strictSame(await b.tree(), { work: null, 'work/mine': 'm' })
  t.strictSame(b.api.expelled(), ['work/big'])
})

for (const [names, expected] of [
  ['xy', { x: 'y', y: 'x, edited' }],
  ['xyz', { x: 'y', y: 'z', z: 'x, edited' }],
]) {
  t.test(`${names.length} names that go round cause no alias`, async (t) => {
    const { world, a, b } = await apart('ab', (kernel) =>
      [...names].forEach((name) => kernel.write(name, name)),
    )
    const ids = [...names].map((name) => a.row(name).id)
    const way = ['aside', ...names, 'aside']
    for (let step = 1; step < way.length; step++) {
      a.kernel.rename(way[step], way[step - 1])
      await a.publish()
    }
    b.kernel.write('x', 'x, edited')
    await converges(t, world, expected)
    t.strictSame(
      [...names].map((name) => b.row(name).id),
      [...ids.slice(1), ids[0]],
    )
  })
}

t.test('a pull that is cut off makes no alias with a name that the sender has since given up', async (t) => {
  const { world, a, b } = await apart('ab')
  b.kernel.mkdir('Untitled')
  b.kernel.write('Untitled/picture', 'b')
  a.kernel.mkdir('Untitled')
  // More commits than one pull carries.
  for (let index = 0; index < 1100; index++) {
    a.kernel.fs.setAttributes(a.kernel.nodeOf('Untitled'), { mode: 0o700 + (index % 2) })
    await a.publish()
  }
  a.kernel.rename('Untitled', 'Work')
  await a.publish()
  world.partition([a, b])
  t.ok(await world.time.run(5000, () => b.replica.objects.tables.contested.range({ limit: 1 }).length > 0))
  await b.crash()
  world.partition()
  await world.quiet()
  await converges(t, world, { Untitled: null, 'Untitled/picture': 'b', Work: null })
})

t.test('a device that has not fetched a branch still lists the conflict once', async (t) => {
  const { world, a, b, c } = await apart('abc')
  const release = holdDownloads(c)
  for (const { kernel, name } of [a, b, c]) kernel.write('f', name)
  await world.meet(a, b)
  await world.heal()
  t.strictSame(
    c.api.conflicts().map(({ branches }) => branches.length),
    [3],
  )
  release()
  for (const name of a.kernel.list()) if (name !== 'f') a.kernel.remove(name)
  await converges(t, world, { f: 'a' })
  t.strictSame(
    world.machines.flatMap(({ api }) => api.conflicts()),
    [],
  )
})
