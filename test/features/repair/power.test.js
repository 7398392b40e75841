// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { World } from '../../sim/world.js'
import { damageOn } from '../../support/damage.js'

const SEEDS = Number(process.env.BBFS_POWER_SEEDS ?? 2)
const CUTS = 8

/** Writes a new file, and syncs it or not. */
async function write(machine, path, synced) {
  const { world, kernel, random } = machine
  const text = random.bytes(1 + random.below(random.below(4) ? 2000 : 300_000)).toString('hex')
  const { node, handle } = kernel.open(path, constants.O_WRONLY)
  kernel.fs.write(handle, 0, Buffer.from(text))
  if (random.below(2)) {
    await world.time.finish(kernel.fs.sync(node))
    synced[path] = text
  }
  if (random.below(4)) kernel.fs.release(handle)
}

for (let seed = 1; seed <= SEEDS; seed++) {
  t.test(`what was synced survives power cuts, and no file lacks a chunk (seed ${seed})`, async (t) => {
    const world = await World.linked(seed, ['a', 'b'])
    const { random, machines, time } = world
    const synced = { a: {}, b: {} }
    for (let cut = 0; cut < CUTS; cut++) {
      for (let index = 0; index < 6; index++) {
        const machine = random.pick(machines)
        await write(machine, `${cut}-${index}`, synced[machine.name])
        machine.kernel.write(`churn of ${machine.name}`, random.bytes(20_000))
        await time.run(random.below(random.below(4) ? 20 : 1200))
      }
      const victim = random.pick(machines)
      if (random.below(2)) victim.api.config({ key: 'history-days', value: '0' }).catch(() => undefined)
      await time.run(random.below(30))
      await victim.crash({ power: true })
      t.strictSame(await damageOn(victim), [])
      const lost = []
      for (const [path, text] of Object.entries(synced[victim.name]))
        if ((await victim.read(path)) !== text) lost.push(path)
      t.strictSame(lost, [])
    }
    await world.heal()
    const [a, b] = machines
    t.strictSame(a.api.status().stores, b.api.status().stores)
    t.equal(a.api.status().stores[0].missingFiles, 0)
  })
}
