/** The check accepts two copies where the invariant lets them remain, and refuses them while they could be joined. */
import t from 'tap'
import { save } from '../support/moments.js'
import { addDevice, setRole, team } from '../support/team.js'
import { checkOneStoreEach } from './one-store.js'
import { invite } from './sharing.js'

/** Users a and b have the shares S and T, and are apart. Machine a has moved S/file to T. */
async function afterMove(roles, roleInT) {
  const scene = await team(roles)
  const { world, a, b } = scene
  a.kernel.mkdir('T')
  await invite(world, a, 'T', b, roleInT)
  await world.heal()
  world.partition()
  await world.time.finish(a.kernel.rename('S/file', 'T/file'))
  return scene
}

function remainInBoth(t, machine, ...paths) {
  t.equal(new Set(paths.map((path) => machine.row(path).id)).size, 1)
  t.doesNotThrow(() => checkOneStoreEach(machine))
}

async function areJoined(t, world, machine, ...paths) {
  const showing = () => paths.filter((path) => machine.kernel.stat(path))
  world.partition(world.machines)
  const isRefused = () => {
    try {
      checkOneStoreEach(machine)
      return false
    } catch (error) {
      return /in two stores/.test(error.message)
    }
  }
  t.ok(await world.time.run(60_000, () => showing().length === 2 && isRefused()))
  await world.quiet()
  t.equal(showing().length, 1)
  t.doesNotThrow(() => checkOneStoreEach(machine))
}

t.test('a late edit must follow its file', async (t) => {
  const { world, a, b } = await afterMove({ b: 'editor' }, 'viewer')
  await save(b, 'S/file', 'late')
  await areJoined(t, world, a, 'S/file', 'T/file')
})

t.test('a move that loses to one out and back must be undone', async (t) => {
  const { world, a, b } = await afterMove({ b: 'editor' }, 'viewer')
  await world.time.finish(b.kernel.rename('S/file', 'mine'))
  await world.time.finish(b.kernel.rename('mine', 'S/back'))
  await areJoined(t, world, a, 'S/back', 'T/file')
})

t.test('a file that a viewer of T puts back in S remains in both', async (t) => {
  const { world, a, b } = await afterMove({ b: 'editor' }, 'viewer')
  await world.time.finish(b.kernel.rename('S/file', 'mine'))
  await world.heal()
  await world.time.finish(b.kernel.rename('mine', 'S/back'))
  await world.quiet()
  remainInBoth(t, a, 'S/back', 'T/file')
})

t.test('a late edit remains in S if the mover has lost the right to write in T', async (t) => {
  const { world, a, b, c } = await afterMove({ b: 'editor', c: 'editor' }, 'owner')
  await save(c, 'S/file', 'late')
  await world.meet(a, b)
  await setRole(b, a, 'viewer', 'T')
  await world.meet(a, b)
  await world.heal()
  remainInBoth(t, b, 'S/file', 'T/file')
})

t.test('a file remains in two shares that two devices made from one folder', async (t) => {
  const { world, a } = await team({})
  const laptop = await addDevice(world, a, 'laptop')
  world.partition()
  for (const machine of [a, laptop]) await machine.call('share', { path: 'S' })
  await world.heal()
  remainInBoth(t, a, ...Object.keys(await a.tree()).filter((path) => path.endsWith('/file')))
  t.equal(Object.values(await a.tree()).filter(Boolean).length, 2)
})
