// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { NodeBudget } from '../../dist/files/kernel-changes.js'
import { apart } from '../sim/scene.js'

const BUDGET = 100
const FILES = 500

/** Makes files in one folder under a small budget, for a kernel that forgets whatever it is asked to. */
async function crowded(prepare = () => {}) {
  const { world, a } = await apart('a')
  const { fs } = a.device
  const folder = fs.make(1, 'folder', constants.S_IFDIR | 0o755, 0).node
  const held = new Map()
  const budget = new NodeBudget(fs.nodes, fs.changes, BUDGET)
  const asked = []
  budget.evicted.on(({ parent, name }) => {
    asked.push(name)
    if (parent === folder && held.has(name)) fs.forget(held.get(name), 1)
    held.delete(name)
  })
  const create = (name) => {
    const { attributes, handle } = fs.create(folder, name, 0o644, constants.O_WRONLY)
    held.set(name, attributes.node)
    budget.check()
    fs.write(handle, 0, Buffer.from(name))
    return { node: attributes.node, handle }
  }
  await prepare(world, fs, create)
  let most = 0
  for (let index = 0; index < FILES; index++) {
    fs.release(create(`f${index}`).handle)
    most = Math.max(most, fs.nodes.all.size)
    await world.time.run(50)
  }
  return { a, asked, most }
}

t.test('beyond the budget the oldest files are given up, and they still read', async (t) => {
  const { a, asked, most } = await crowded()
  t.ok(most > BUDGET && most <= BUDGET + 32, `at most ${most} nodes`)
  t.ok(asked.length >= FILES - BUDGET - 32, `${asked.length} given up`)
  t.same(
    asked,
    asked.map((_, index) => `f${index}`),
  )
  t.equal(await a.read('folder/f0'), 'f0')
})

t.test('folders and open files are kept', async (t) => {
  const { asked } = await crowded(async (world, fs, create) => {
    create('being written')
    const { node, handle } = create('being read')
    fs.release(handle)
    await world.time.run(1000)
    fs.open(node, constants.O_RDONLY)
    fs.release(create('closed').handle)
  })
  t.same(
    asked.filter((name) => !/^f\d+$/.test(name)),
    ['closed'],
  )
})
