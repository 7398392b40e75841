// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { apart, converges } from '../../sim/scene.js'
import { Machine } from '../../sim/world.js'
import { damageOn } from '../../support/damage.js'

async function restore(machine, backup) {
  machine.disk.crash()
  machine.disk = backup
  await machine.crash()
}

const scene = (seed) =>
  apart('ab', (kernel) => ['both', 'newer', 'older'].forEach((name) => kernel.write(name, 'first')), { seed })

const MERGED = {
  both: ['after the backup', 'on the copy'],
  newer: 'after the backup',
  older: 'on the copy',
  'made after': 'after the backup, too',
  'made on the copy': 'on the copy, too',
}

function editOriginal({ kernel }) {
  for (const name of ['both', 'newer']) kernel.write(name, 'after the backup')
  kernel.write('made after', 'after the backup, too')
}

function editCopy({ kernel }) {
  for (const name of ['both', 'older']) kernel.write(name, 'on the copy')
  kernel.write('made on the copy', 'on the copy, too')
}

/** Nothing may be left to be fetched by a read. */
async function checkWhole(t, world) {
  await world.heal()
  for (const machine of world.machines) {
    t.equal(machine.api.status().stores[0].missingFiles, 0, `${machine.name} has every file`)
    t.strictSame(await damageOn(machine), [])
  }
}

for (const seed of [1, 3]) {
  t.test(`a home restored from an old copy and edited loses nobody's work (seed ${seed})`, async (t) => {
    const { world, a, b } = await scene(seed)
    const backup = a.disk.copy()
    editOriginal(a)
    await world.meet(a, b)
    await restore(a, backup)
    editCopy(a)
    await world.time.run(5000)
    await checkWhole(t, world)
    await converges(t, world, MERGED)
  })

  t.test(`nor does a home copied to a second machine while the first goes on (seed ${seed})`, async (t) => {
    const { world, a, b } = await scene(seed)
    const copy = Object.assign(new Machine(world, 'copy', 0), { disk: a.disk.copy() })
    world.machines.push(copy)
    world.partition()
    await copy.start()
    editOriginal(a)
    editCopy(copy)
    for (const machine of [a, copy, a]) await world.meet(machine, b)
    for (const machine of world.machines) t.strictSame(await machine.tree(), MERGED, machine.name)
  })
}

t.test('a restored home fetches again what it had received since the backup', async (t) => {
  const { world, a, b } = await scene(1)
  const backup = a.disk.copy()
  b.kernel.write('from b', 'text of b')
  await world.meet(a, b)
  await restore(a, backup)
  await checkWhole(t, world)
  world.partition()
  t.equal(await a.read('from b'), 'text of b')
})

t.test('a restored home does not vouch for a file that it no longer has', async (t) => {
  const { world, a, b } = await scene(1)
  const backup = a.disk.copy()
  b.kernel.write('only', 'the last copy')
  await world.meet(a, b)
  await restore(a, backup)
  a.replica.localContent.queue.after = () => []
  await world.heal()
  await t.rejects(b.call('expel', { path: 'only', force: false }), /only/)
  t.equal(await b.read('only'), 'the last copy')
})
