/** Ending a conflict never turns a readable file into an unreadable one. */
import t from 'tap'
import { apart, converges, holdDownloads } from '../../sim/scene.js'
import { CALL } from '../../sim/world.js'
import { save } from '../../support/moments.js'

/** Devices a and b have each written f. Device a knows of b's branch, and has not fetched it. */
async function unfetchedBranch() {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'first'))
  await save(a, 'f', 'from a')
  await save(b, 'f', 'from b')
  holdDownloads(a)
  await world.heal()
  const [own, other] = ['a', 'b'].map((name) =>
    a.api.conflicts()[0].branches.find(({ device }) => device === name),
  )
  return { world, a, b, own, other }
}

const WAYS = {
  '--keep': ({ a, other }) => a.call('resolve', { path: 'f', keep: other.version }),
  '--discard': ({ a, own }) => a.call('resolve', { path: 'f', discard: own.version }),
  'moving the view': ({ world, a, other }) => world.time.finish(a.kernel.rename(other.file, 'f')),
}

for (const [way, resolve] of Object.entries(WAYS)) {
  t.test(`${way} is refused for a branch that no connected device has`, async (t) => {
    const scene = await unfetchedBranch()
    await scene.world.meet(scene.a)
    await t.rejects(async () => resolve(scene), /no connected device has/)
    t.equal(await scene.a.read('f'), 'from a')
    t.equal(scene.a.api.conflicts().length, 1)
  })

  t.test(`${way} fetches the branch first`, async (t) => {
    const scene = await unfetchedBranch()
    await resolve(scene)
    scene.world.partition()
    t.equal(await scene.a.read('f'), 'from b')
    await converges(t, scene.world, { f: 'from b' })
  })
}

t.test('a conflict that changes during the fetch is left open', async (t) => {
  const { world, a, other } = await unfetchedBranch()
  const { collector } = a.device.sync
  const fetchWhole = collector.fetchWhole.bind(collector)
  collector.fetchWhole = async (...args) => {
    a.kernel.write('f', 'meanwhile')
    await a.device.fs.publish()
    await fetchWhole(...args)
  }
  const resolving = a.api.resolve({ path: ['f'], keep: other.version }, CALL)
  await t.rejects(world.time.finish(resolving), /changed meanwhile/)
  t.equal(await a.read('f'), 'meanwhile')
})

t.test('a version that arrives while the command waits for peers is not dropped', async (t) => {
  const { world, a, b, own } = await unfetchedBranch()
  b.kernel.write('f', 'later from b')
  await t.rejects(a.call('resolve', { path: 'f', keep: own.version }), /changed meanwhile/)
  await world.quiet()
  t.equal(await b.read('f'), 'later from b')
})

t.test('deleting a view leaves the older version readable until the other branch has arrived', async (t) => {
  const { world, a, b, c } = await apart('abc', (kernel) => kernel.write('f', 'first'))
  await save(a, 'f', 'from a')
  await save(b, 'f', 'from b')
  const resume = holdDownloads(c)
  await world.heal()
  await world.meet(c)
  const { branches } = c.api.conflicts()[0]
  c.kernel.remove(branches.find(({ file }) => file !== 'f').file)
  t.equal(await c.read('f'), 'first')
  resume()
  await converges(t, world, { f: `from ${branches.find(({ file }) => file === 'f').device}` })
})
