import t from 'tap'
import { bitboxName } from '../../dist/model/clashes.js'
import { nameFromText, nameToText } from '../../dist/model/ids.js'
import { apart, converges, permutations } from '../sim/scene.js'

const YEAR_MS = 365 * 24 * 3600_000

t.test('merging makes no commit, and the version does not depend on the order', async (t) => {
  const versions = new Set()
  for (const order of permutations([...'abc'])) {
    const scene = await apart('abc')
    for (const name of 'abc') {
      scene[name].kernel.write(name, name)
      await scene[name].publish()
    }
    const commits = new Set(
      scene.world.machines.flatMap(({ api }) => api.log({ path: [] }).map(({ id }) => id)),
    )
    await scene.world.meet(scene[order[0]], scene[order[1]])
    await scene.world.meet(scene[order[1]], scene[order[2]])
    t.equal(scene[order[2]].api.log({ path: [] }).length, commits.size)
    versions.add(scene[order[2]].api.status().stores[0].version)
  }
  t.equal(versions.size, 1)
})

t.test('a change made during a merge comes after it', async (t) => {
  const { world, a, b } = await apart('ab')
  a.kernel.write('theirs', '1')
  await a.publish()
  const [theirs] = a.replica.log.newestFirst(a.replica.stores.root)
  b.kernel.mkdir('mine')
  t.equal(b.replica.inbox.receive(b.replica.stores.root, theirs).outcome, 'applied')
  await b.publish()
  t.match(b.api.log({ path: [] })[0], { device: 'b', parents: [theirs.id] })
  await converges(t, world, { mine: null, theirs: '1' })
})

t.test('a conflict names the common ancestor of its branches', async (t) => {
  const { world, a, b } = await apart('ab', async (kernel, { time }) => {
    kernel.write('f', '1')
    await time.run(1000)
    kernel.write('f', '22')
  })
  a.kernel.write('f', '333')
  a.kernel.write('f', '4444')
  b.kernel.write('f', '55555')
  await world.heal()
  t.match(b.api.conflicts(), [{ path: 'f', ancestor: { size: 2, device: 'a' } }])
})

for (const years of [-30, 30]) {
  t.test(`a clock that is ${years} years off decides nothing`, async (t) => {
    const skews = { b: years * YEAR_MS }
    const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'first'), { skews })
    for (const [machine, text] of [
      [b, 'second'],
      [a, 'third'],
      [b, 'fourth'],
    ]) {
      machine.kernel.write('f', text)
      await converges(t, world, { f: text })
    }
    world.partition()
    a.kernel.write('f', 'a')
    b.kernel.write('f', 'b')
    await converges(t, world, { f: ['a', 'b'] })
  })
}

t.test('a Bitbox name keeps the extension, fits 255 bytes and cuts no character in two', async (t) => {
  const nameFor = (text) => nameToText(bitboxName(nameFromText(text), '0123456789', 'abcdef0123'))
  t.equal(nameFor('report.tar.gz'), 'report.tar-01234567-abcdef01.gz')
  t.equal(nameFor('.profile'), '.profile-01234567-abcdef01')
  t.equal(nameFor(`${'é'.repeat(125)}.txt`), `${'é'.repeat(116)}-01234567-abcdef01.txt`)
  t.equal(nameFor(`a.${'x'.repeat(253)}`).length, 255)
})
