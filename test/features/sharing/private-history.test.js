// Slow, so `scripts/test --quick` leaves it out.
/** A store's members get what a file holds as it enters, and later versions. Its user keeps them all. */
import { constants } from 'node:fs'
import t from 'tap'
import { sha256 } from '../../../dist/model/ids.js'
import { collect, DAY, moment, save, versionsOf } from '../../support/moments.js'
import { invite } from '../../sim/sharing.js'
import { World } from '../../sim/world.js'
import { SimulatedBadPeer } from '../../support/bad-peer.js'
import { addDevice, addServer, leave, storeAt, team } from '../../support/team.js'

const SECRET = 'a SECRET draft'
const move = (machine, from, to) => machine.world.time.finish(machine.kernel.rename(from, to))

/** Each store that a device serves these bytes in. */
function storesServing({ replica }, text) {
  const numbers = replica.contents.chunks.storesOf(sha256(text)) ?? []
  return numbers.map((number) => replica.stores.get(number)?.id)
}

/** Asserts that the guest lists just these versions, and that no device would give it the secret. */
async function guestSees(t, guest, path, versions) {
  t.strictSame(await versionsOf(guest, path), versions, `the history on ${guest.name}`)
  const { id } = storeAt(guest, path.split('/')[0])
  for (const machine of guest.world.machines) {
    t.notOk(storesServing(machine, SECRET).includes(id), `${machine.name} does not serve the draft`)
    t.strictSame(machine.faults, [])
  }
}

/** `a` has a folder D with a past: a draft, a deleted file, an old name and an old attribute. */
async function withPast({ snapshotEvery } = {}) {
  const world = Object.assign(new World(1), { snapshotEvery })
  const [a, guest] = [await world.add('a'), await world.add('guest')]
  a.kernel.mkdir('D')
  await save(a, 'D/SECRET name', SECRET)
  await save(a, 'D/deleted', 'a SECRET file')
  const note = (text) => a.kernel.fs.setExtended(a.kernel.nodeOf('D/f'), 'user.note', Buffer.from(text))
  a.kernel.rename('D/SECRET name', 'D/f')
  note('a SECRET note')
  const early = await moment(a)
  note('plain')
  a.kernel.remove('D/deleted')
  await save(a, 'D/f', 'clean')
  await moment(a)
  return { world, a, guest, early }
}

/** Each puts D/f where the guest can read it, and gives its folder's new path. */
const ENTRIES = {
  async 'a folder is shared'({ world, a, guest }) {
    await invite(world, a, 'D', guest, 'viewer')
    return 'D'
  },
  async 'a folder moves into a share'({ world, a, guest }) {
    a.kernel.mkdir('S')
    await invite(world, a, 'S', guest, 'viewer')
    await move(a, 'D', 'S/D')
    return 'S/D'
  },
  async 'a file moves on from one share to another'({ world, a, guest }) {
    await a.call('share', { path: 'D' })
    a.kernel.mkdir('S')
    await invite(world, a, 'S', guest, 'viewer')
    await move(a, 'D/f', 'S/f')
    return 'S'
  },
}

for (const [name, enter] of Object.entries(ENTRIES)) {
  for (const snapshotEvery of [undefined, 2]) {
    t.test(`${name}, ${snapshotEvery ? 'with' : 'without'} snapshots`, async (t) => {
      const scene = await withPast({ snapshotEvery })
      const { world, a, guest, early } = scene
      const server = await addServer(world, a)
      const path = `${await enter(scene)}/f`
      await save(a, path, 'later')
      const laptop = await addDevice(world, a, 'laptop')
      await guestSees(t, guest, path, ['later', 'clean'])
      t.strictSame(await guest.call('trash'), [])

      world.partition([laptop, server, guest])
      await world.quiet()
      t.strictSame(await versionsOf(laptop, path), ['later', 'clean', SECRET], 'a new device, by the server')
      t.equal(laptop.kernel.list(`.bbfs/history/${path}`).length, 3)
      t.strictSame(await versionsOf(laptop, 'D/deleted'), ['a SECRET file'])
      t.equal(await laptop.read('.bbfs/trash/D/deleted'), 'a SECRET file')
      t.equal(laptop.kernel.list('.bbfs/history/D/deleted').length, 1)
      await world.heal()
      await guestSees(t, guest, path, ['later', 'clean'])

      const store = storeAt(guest, path.split('/')[0]).id
      const bad = await new SimulatedBadPeer(guest).dial(a, laptop, server)
      for (const victim of [a, laptop, server]) {
        await bad.ask(victim, 'pull', { store, knowledge: [] })
        await bad.ask(victim, 'want', {
          store,
          hashes: [SECRET, 'a SECRET file', 'later'].map((it) => sha256(it)),
        })
      }
      t.ok(bad.learned('later'))
      t.notOk(bad.learned('SECRET'), 'no draft, deleted file, old name or old attribute')

      await laptop.call('restore', { path, at: early })
      t.equal(await laptop.read(path), SECRET)
    })
  }
}

t.test('the user can restore an earlier version, or a folder, from before it entered a share', async (t) => {
  for (const enter of Object.values(ENTRIES).slice(0, 2)) {
    const scene = await withPast()
    const { world, a, guest, early } = scene
    const folder = await enter(scene)
    const { version } = (await a.call('history', { path: `${folder}/f` })).at(-1)
    await a.call('restore', { path: `${folder}/f`, version })
    await world.quiet()
    t.equal(await guest.read(`${folder}/f`), SECRET)
    await save(a, `${folder}/f`, 'later')
    await a.call('restore', { path: folder, at: early })
    await world.quiet()
    t.match(await guest.tree(), { [`${folder}/f`]: SECRET, [`${folder}/deleted`]: 'a SECRET file' })
  }
})

t.test('restoring a share to before a file entered it publishes no draft of that file', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  await save(a, 'f', SECRET)
  const early = await moment(a)
  await save(a, 'f', 'clean')
  await move(a, 'f', 'S/f')
  await a.call('restore', { path: 'S', at: early })
  await world.quiet()
  await guestSees(t, b, 'S/f', ['clean'])
})

t.test('a private edit between a move out and a move back stays private', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  await move(a, 'S/file', 'file')
  for (const text of [SECRET, 'clean']) await save(a, 'file', text)
  await move(a, 'file', 'S/file')
  await world.quiet()
  await guestSees(t, b, 'S/file', ['clean', 'first'])
  t.strictSame(await versionsOf(a, 'S/file'), ['clean', SECRET, 'first'])
})

t.test('of edits made at the same time as the move, only the last follows it', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  await save(a, 'f', 'base')
  const laptop = await addDevice(world, a, 'laptop')
  world.partition()
  for (const text of [SECRET, 'clean']) await save(laptop, 'f', text)
  await move(a, 'f', 'S/f')
  await world.heal()
  await guestSees(t, b, 'S/f', ['clean', 'base'])
  t.strictSame(await versionsOf(a, 'S/f'), ['clean', SECRET, 'base'])
})

t.test('a device that hears of the move before the last private edit passes on no draft', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  await save(a, 'f', SECRET)
  await addDevice(world, a, 'laptop')
  const release = world.wires.holdBack('laptop', a.replica.stores.root.id)
  await save(a, 'f', 'clean')
  await move(a, 'f', 'S/f')
  await world.time.run(5000)
  release()
  await world.quiet()
  await guestSees(t, b, 'S/f', ['clean'])
})

t.test('a large save is finished before its file moves', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  a.kernel.mkdir('D')
  await save(a, 'D/f', SECRET)
  a.kernel.write('D/f', Buffer.alloc(12_000_000, 'clean'))
  t.equal(a.device.fs.edits.pending.size, 1)
  await move(a, 'D', 'S/D')
  await world.quiet()
  t.match(await b.call('history', { path: 'S/D/f' }), { length: 1, 0: { size: 12_000_000 } })
})

t.test('what was overwritten in a file that is still open does not move with it', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  await save(a, 'f', SECRET)
  const clean = 'x'.repeat(SECRET.length)
  const { handle } = a.kernel.open('f', constants.O_WRONLY)
  a.kernel.fs.write(handle, 0, Buffer.from(clean))
  await move(a, 'f', 'S/f')
  a.kernel.fs.release(handle)
  await world.quiet()
  await guestSees(t, b, 'S/f', [clean])
})

t.test('a save of a file that is too new to have been shared is finished before it moves', async (t) => {
  const { world, a, b } = await team({ b: 'viewer' })
  a.kernel.mkdir('D')
  a.kernel.write('D/f', SECRET)
  await a.kernel.fs.beforeChanging(a.kernel.nodeOf('D/f'), 'emptying')
  a.kernel.write('D/f', 'clean')
  t.equal(a.device.fs.edits.pending.size, 1)
  await move(a, 'D', 'S/D')
  await world.quiet()
  await guestSees(t, b, 'S/D/f', ['clean'])
})

t.test(
  'a device that hears of a save and a move at once does not serve what the save replaced',
  async (t) => {
    const { world, a, b } = await team({ b: 'viewer' })
    await addDevice(world, a, 'a2')
    await save(a, 'f', SECRET)
    await world.quiet()
    a.kernel.write('f', 'clean')
    await move(a, 'f', 'S/f')
    await world.quiet()
    await guestSees(t, b, 'S/f', ['clean'])
  },
)

t.test('the earlier versions last as long as history does', async (t) => {
  const scene = await withPast()
  const { world, a } = scene
  await ENTRIES['a folder is shared'](scene)
  await world.time.run(29 * DAY)
  await collect(a)
  t.strictSame(await versionsOf(a, 'D/f'), ['clean', SECRET])
  await world.time.run(2 * DAY)
  await collect(a)
  t.strictSame(await versionsOf(a, 'D/f'), ['clean'])
})

t.test('a file that is taken out of a share keeps its history when its user leaves', async (t) => {
  const { world, b } = await team({ b: 'editor' })
  await save(b, 'S/file', 'second')
  await move(b, 'S/file', 'mine')
  t.strictSame(await versionsOf(b, 'mine'), ['second', 'first'], 'each version is listed once')
  await world.quiet()
  await leave(b)
  await world.quiet()
  await collect(b)
  t.strictSame(await versionsOf(b, 'mine'), ['second', 'first'])
})

t.test(
  'undeleting in a shared folder brings back nothing that was deleted before it was shared',
  async (t) => {
    const scene = await withPast()
    const { a } = scene
    a.kernel.mkdir('D/sub')
    await save(a, 'D/sub/old', SECRET)
    a.kernel.removeTree('D/sub')
    await ENTRIES['a folder is shared'](scene)
    a.kernel.mkdir('D/sub')
    for (const path of ['D', 'D/sub']) await t.rejects(a.call('restore', { path }), /is not deleted/)
  },
)
