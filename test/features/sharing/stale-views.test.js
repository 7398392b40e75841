// Slow, so `scripts/test --quick` leaves it out.
/** A command on a device that is behind deletes nothing for anyone else. */
import { constants } from 'node:fs'
import t from 'tap'
import { collect, save, versionsOf } from '../../support/moments.js'
import { checkTree } from '../../sim/checks.js'
import { holdDownloads } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { addDevice, addServer, leave, rolesOn, setRole, team, UNTOUCHED } from '../../support/team.js'

/** `a` and `laptop` are the only member of S. `laptop` is cut off. */
async function alone(prepare = () => {}) {
  const { world, a } = await team({})
  await a.call('share', { path: 'S' })
  await prepare(a)
  const laptop = await addDevice(world, a, 'laptop')
  const guest = await world.add('guest')
  world.partition([a, guest])
  return { world, a, laptop, guest }
}

async function allShow(t, machines, expected) {
  for (const machine of machines) {
    checkTree(machine)
    t.strictSame(machine.kernel.staleNames(), [])
    t.strictSame(await machine.tree(), expected, `the tree on ${machine.name}`)
    t.strictSame(machine.faults, [])
  }
}

const storesOn = ({ replica }) => replica.stores.all().length

t.test(`a device that missed a guest's joining leaves, and both users keep every file`, async (t) => {
  const { world, a, laptop, guest } = await alone()
  await invite(world, a, 'S', guest, 'editor')
  await world.quiet()
  await save(guest, 'S/theirs', 'by the guest')
  await world.quiet()
  t.strictSame(await leave(laptop), { kept: true })
  await world.heal()
  await allShow(t, [a, laptop, guest], { ...UNTOUCHED, 'S/theirs': 'by the guest' })
  t.strictSame([a, laptop].map(storesOn), [1, 1])
  t.strictSame(rolesOn(guest), { guest: 'owner' })
})

t.test('a guest who is still fetching when such a device leaves gets the files', async (t) => {
  const { world, a, laptop, guest } = await alone()
  const resume = holdDownloads(guest)
  await invite(world, a, 'S', guest, 'editor')
  await leave(laptop)
  await world.heal()
  resume()
  await world.quiet()
  await allShow(t, [a, laptop, guest], UNTOUCHED)
  t.strictSame(rolesOn(guest), { guest: 'owner' })
})

t.test("a guest's version that the owner never fetched does not replace a readable one", async (t) => {
  const { world, a, laptop, guest } = await alone()
  await invite(world, a, 'S', guest, 'editor')
  await world.quiet()
  await a.call('evict', { path: 'S', force: false })
  for (const name of ['file', 'theirs']) await save(guest, `S/${name}`, 'by the guest')
  await leave(laptop)
  await world.heal()
  await allShow(t, [a, laptop], UNTOUCHED)
  await allShow(t, [guest], { S: null, 'S/file': 'by the guest', 'S/theirs': 'by the guest' })
})

t.test('after a new invitation, the share and the ordinary folder are separate', async (t) => {
  const { world, a, laptop, guest } = await alone()
  await invite(world, a, 'S', guest, 'editor')
  await leave(laptop)
  await world.heal()
  await save(a, 'S/file', 'private')
  await invite(world, guest, 'S', a, 'editor', 'again')
  await world.heal()
  await allShow(t, [guest], UNTOUCHED)
  await allShow(t, [a, laptop], { S: null, 'S/file': 'private', again: null, 'again/file': 'first' })
})

for (const both of [false, true]) {
  t.test(`what two devices did apart merges when ${both ? 'both leave' : 'one leaves'}`, async (t) => {
    const { world, a, laptop } = await alone(async (a) => {
      a.kernel.mkdir('S/d')
      for (const name of ['deleted', 'edited', 'renamed']) await save(a, `S/d/${name}`, name)
    })
    laptop.kernel.remove('S/d/deleted')
    a.kernel.rename('S/d/renamed', 'S/moved')
    await save(a, 'S/d/edited', 'again')
    for (const machine of [a, laptop]) await save(machine, 'S/file', machine.name)
    for (const machine of both ? [a, laptop] : [laptop]) await leave(machine)
    await world.heal()
    const expected = {
      S: null,
      'S/d': null,
      'S/d/edited': 'again',
      'S/file': ['a', 'laptop'],
      'S/moved': 'renamed',
    }
    await allShow(t, [a, laptop], expected)
    t.strictSame([a, laptop].map(storesOn), [1, 1])
  })
}

t.test('the ordinary folder keeps its history, trash, local-only files and open files', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  await save(a, 'old', 'before the share')
  await save(a, 'old', 'as it entered')
  await world.time.finish(a.kernel.rename('old', 'S/old'))
  await save(a, 'S/.bbfsignore', 'build\n')
  a.kernel.mkdir('S/build')
  await save(a, 'S/build/out', 'local')
  await save(a, 'S/gone', 'deleted')
  a.kernel.remove('S/gone')
  await setRole(a, b, 'none')
  await addServer(world, a)
  const laptop = await addDevice(world, a, 'laptop')
  const { handle } = a.kernel.open('S/old', constants.O_WRONLY)
  await leave(a)
  await world.quiet()
  a.kernel.fs.write(handle, 0, Buffer.from('AS'))
  a.kernel.fs.release(handle)
  await world.quiet()
  for (const machine of [a, laptop]) await collect(machine)
  await laptop.call('restore', { path: 'S/gone' })
  await world.quiet()
  const shared = { ...UNTOUCHED, 'S/.bbfsignore': 'build\n', 'S/gone': 'deleted', 'S/old': 'AS it entered' }
  await allShow(t, [laptop], shared)
  await allShow(t, [a], { ...shared, 'S/build': null, 'S/build/out': 'local' })
  t.strictSame(await versionsOf(laptop, 'S/old'), ['AS it entered', 'as it entered', 'before the share'])
})

t.test(
  'a conflict stays open in the ordinary folder, and the kernel learns the new name of its branch',
  async (t) => {
    const { world, a, laptop } = await alone()
    for (const machine of [a, laptop]) await save(machine, 'S/file', machine.name)
    await world.heal()
    const before = await a.tree()
    await leave(a)
    await world.quiet()
    t.strictSame(before['S/file'], ['a', 'laptop'])
    await allShow(t, [a, laptop], before)
  },
)

t.test('files and old versions that only the Team Server has reach the ordinary folder', async (t) => {
  const { world, a, laptop } = await alone()
  const server = await addServer(world, a)
  world.partition([a, server])
  for (const text of ['draft', 'final']) await save(a, 'S/thesis', text)
  await world.quiet()
  t.strictSame(await a.call('evict', { path: 'S/thesis', force: false }), { kept: [] })
  await leave(laptop)
  await world.heal()
  await allShow(t, [a, laptop], { ...UNTOUCHED, 'S/thesis': 'final' })
  t.strictSame(await versionsOf(laptop, 'S/thesis'), ['final', 'draft'])
})

t.test(
  'a file that was open when another device left takes no write that only the guest would get',
  async (t) => {
    const { world, a, laptop, guest } = await alone()
    await invite(world, a, 'S', guest, 'editor')
    await world.quiet()
    const { handle } = a.kernel.open('S/file', constants.O_WRONLY)
    await leave(laptop)
    await world.meet(a, laptop)
    t.throws(() => a.kernel.fs.write(handle, 0, Buffer.from('private')), { code: 'EROFS' })
    a.kernel.fs.release(handle)
    await world.heal()
    await allShow(t, [a, laptop, guest], UNTOUCHED)
  },
)

t.test('a device that missed a file which only the Team Server has does not leave', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  await a.call('evict', { path: 'S', force: false })
  await a.call('pin', { path: 'S/file' })
  const laptop = await addDevice(world, b, 'laptop')
  const server = await addServer(world, b)
  const viewer = await world.add('viewer')
  await invite(world, a, 'S', viewer, 'viewer')
  await world.heal()
  world.partition([a, laptop, server], [b, viewer])
  await save(laptop, 'S/new', 'only copy')
  await world.quiet()
  await laptop.call('evict', { path: 'S/new', force: false })
  await t.rejects(leave(b), /not caught up with your Team Server/)
  world.partition([a, b, server])
  await world.quiet()
  await t.rejects(leave(b), /1 file/)
  await a.call('pin', { path: 'S' })
  await leave(b)
  await world.heal()
  t.equal(await a.read('S/new'), 'only copy')
})

t.test('a crash while the share is being copied loses nothing', async (t) => {
  const { world, a, laptop } = await alone((a) => {
    for (let index = 0; index < 150; index++) a.kernel.write(`S/${index}`, `${index}`)
  })
  const before = await a.tree()
  void a.api.leave({ path: ['S'], force: false }, {})
  t.ok(await world.time.run(60_000, () => a.device.fs.mover.pending))
  await a.crash()
  await world.heal()
  await allShow(t, [a, laptop], before)
  t.strictSame([a, laptop].map(storesOn), [1, 1])
})

t.test(
  'a device that missed a file and a member takes nothing from the share by removing others',
  async (t) => {
    const { world, a, laptop, guest } = await alone()
    await invite(world, a, 'S', guest, 'editor')
    await save(a, 'S/new', 'by a')
    await world.quiet()
    await laptop.call('removeDevice', { device: 'a', force: false })
    laptop.kernel.rename('S', 'renamed')
    await world.heal()
    await allShow(t, [a, guest], { ...UNTOUCHED, 'S/new': 'by a' })
  },
)

for (const folder of ['D', 'D/inner']) {
  t.test(`when two devices share D and ${folder} while apart, each guest keeps the files`, async (t) => {
    const { world, a, laptop, guest } = await alone(async (a) => {
      for (const path of ['D', 'D/inner']) a.kernel.mkdir(path)
      await save(a, 'D/inner/f', 'text')
    })
    const other = await world.add('other')
    await invite(world, a, 'D', guest, 'editor')
    await invite(world, laptop, folder, other, 'editor', 'theirs')
    await world.quiet()
    await world.heal()
    t.equal(await guest.read('D/inner/f'), 'text')
    await save(guest, 'D/inner/f', 'by the guest')
    await world.quiet()
    await allShow(t, [guest], { D: null, 'D/inner': null, 'D/inner/f': 'by the guest' })
    t.equal(await other.read(`${folder === 'D' ? 'theirs/inner' : 'theirs'}/f`), 'text')
    t.strictSame(await a.tree(), await laptop.tree())
    t.strictSame(
      Object.values(await a.tree())
        .filter(Boolean)
        .sort(),
      ['by the guest', 'first', 'text'],
    )
  })
}

t.test('a folder that was moved out of a share while being renamed does not return on leaving', async (t) => {
  const { world, a, laptop } = await alone((a) => a.kernel.mkdir('S/d'))
  await world.time.finish(a.kernel.rename('S/d', 'out'))
  laptop.kernel.rename('S/d', 'S/renamed')
  await world.heal()
  t.notOk(a.kernel.stat('S/renamed'))
  await leave(a)
  await world.heal()
  await allShow(t, [a, laptop], { ...UNTOUCHED, out: null })
})
