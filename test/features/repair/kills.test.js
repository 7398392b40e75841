// Slow, so `scripts/test --quick` leaves it out.
// The trial of scripts/crash.js on simulated devices, where a seed always runs the same way.
import assert from 'node:assert/strict'
import t from 'tap'
import { CALL, World } from '../../sim/world.js'
import { damageOn } from '../../support/damage.js'
import { simulatedFs } from './simulated-fs.js'
import { Workload } from './workload.js'

const FIRST = Number(process.env.BBFS_KILL_FIRST ?? 11)
const SEEDS = Number(process.env.BBFS_KILL_SEEDS ?? 2)
const ROUNDS = 4

const tops = ({ name }) => [name, `shared/${name}`]

async function waitOnAll({ time, machines }) {
  for (let turn = 0; turn < 2; turn++)
    await time.finish(Promise.all(machines.map(({ api }) => api.wait({ timeoutSeconds: 30 }, CALL))))
}

async function round(world, workloads) {
  const { random, machines, time } = world
  const victims = random.pick([...machines.map((it) => [it]), machines])
  let stopped = false
  const working = machines.map(async (machine, index) => {
    try {
      while (!stopped) await workloads[index].step('')
    } catch (error) {
      if (!stopped || !victims.includes(machine)) throw error
    }
  })
  await time.run(random.below(random.below(20) ? 150 : 1500))
  for (const { api } of random.below(2) ? victims : [])
    api.config({ key: 'history-days', value: '0' }).catch(() => undefined)
  await time.run(random.below(40))
  stopped = true
  for (const victim of victims) {
    victim.kill()
    await time.run(0)
  }
  await time.finish(Promise.all(working.filter((_, index) => !victims.includes(machines[index]))))
  for (const victim of victims) {
    await time.run(random.below(700))
    await victim.start()
  }
  for (const victim of victims) {
    await time.finish(workloads[machines.indexOf(victim)].check(''))
    assert.deepEqual(await damageOn(victim), [])
  }
}

for (let seed = FIRST; seed < FIRST + SEEDS; seed++) {
  t.test(`devices that are killed at work lose nothing and are soon in step (seed ${seed})`, async (t) => {
    const world = await World.linked(seed, ['a', 'b'])
    const { random, machines, time } = world
    const [a, b] = machines
    world.wires.maxDelayMs = random.pick([4, 30, 200])
    for (const folder of ['shared', ...machines.flatMap(tops)]) a.kernel.mkdir(folder)
    await a.call('share', { path: 'shared' })
    await waitOnAll(world)
    const workloads = machines.map((it) => new Workload(tops(it), random.fork(it.name), simulatedFs(it)))
    for (let left = ROUNDS; left > 0; left--) await round(world, workloads)

    await waitOnAll(world)
    t.strictSame(a.api.status().stores, b.api.status().stores)
    for (const machine of machines) {
      for (const workload of workloads) await time.finish(workload.check('', simulatedFs(machine)))
      t.strictSame([machine.faults, await damageOn(machine)], [[], []])
    }
  })
}
