import t from 'tap'
import { apart } from '../sim/scene.js'
import { invite } from '../sim/sharing.js'
import { World } from '../sim/world.js'
import { commitsKept, edit, lastEdits } from './edits.js'

t.test("a viewer drops old commits by an owner's snapshot, and hands that on", async (t) => {
  const world = new World(1)
  world.snapshotEvery = 100
  const [owner, viewer, editor] = [
    await world.add('owner'),
    await world.add('viewer'),
    await world.add('editor'),
  ]
  owner.kernel.mkdir('s')
  await invite(world, owner, 's', viewer, 'viewer')
  await invite(world, owner, 's', editor, 'editor')
  await world.heal()
  world.partition([owner, viewer])
  editor.kernel.write('s/late', 'from the editor')
  for (let round = 0; round < 4; round++) {
    await edit(owner, 's/', 200)
    await world.time.run(11 * 60_000)
  }
  t.ok(commitsKept(viewer, ['s']) < 600, `${commitsKept(viewer, ['s'])} commits are kept`)
  await world.meet(viewer, editor)
  const expected = { s: null, ...lastEdits('s/', 200), 's/late': 'from the editor' }
  t.strictSame(await editor.tree(), expected)
  await world.heal()
  t.equal(new Set(world.machines.map(({ api }) => api.status().stores[1].version)).size, 1)
  t.strictSame(await owner.tree(), expected)
})

t.test('a device that lacks what came in a snapshot is not called in sync', async (t) => {
  const { world, a } = await apart('ab', (kernel) => kernel.write('early', 'first'))
  a.kernel.write('early', 'b never gets this')
  await edit(a, '', 3000)
  const c = await world.add('c')
  world.partition([a, c])
  await world.link(a, c)
  await world.quiet()
  const { devices } = await c.call('pathStatus', { path: 'early' })
  t.strictSame(Object.fromEntries(devices.map(({ name, inSync }) => [name, inSync])), { a: true, b: false })
})

t.test('a snapshot that is being made while another is taken keeps its pages', async (t) => {
  const world = new World(1)
  world.snapshotEvery = 50
  const [a, b] = [await world.add('a'), await world.add('b')]
  await world.link(a, b)
  await world.meet(a, b)
  for (let index = 0; index < 300; index++) b.kernel.write(String(index).padEnd(250, '-'), '')

  // The walk stops at its second rest, by when it has written a page.
  const { history, database } = b.replica
  let [walked, resume] = [0, undefined]
  const records = history.records.bind(history)
  history.records = (...args) => {
    if (++walked === 200) {
      database.backpressure = () => {
        delete database.backpressure
        return new Promise((resolve) => (resume = resolve))
      }
    }
    return records(...args)
  }
  await edit(b, 'b', 300)
  await edit(a, 'a', 100)
  await world.meet(a, b)
  resume()
  await world.quiet()

  const c = await world.add('c')
  world.partition([b, c])
  await world.link(b, c)
  await world.quiet()
  t.equal(Object.keys(await c.tree()).length, 320)
})
