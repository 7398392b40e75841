import t from 'tap'
import { checkFsckIsClean, checkSameCommitsSameState, checkTree } from '../sim/checks.js'
import { apart, converges } from '../sim/scene.js'
import { World } from '../sim/world.js'
import { costsAfterRestarts, createAndDelete, databaseBytes, expire, firstSync } from '../support/churn.js'
import { exportFrom, plainTree } from '../support/damage.js'
import { DAY, save } from '../support/moments.js'
import { addDevice, addServer, agree, kept, setRole, storeAt, team, UNTOUCHED } from '../support/team.js'

const NAMES = ['edited', 'moved', 'chmodded', 'deleted', 'untouched']
const rowCount = ({ replica }) => [...replica.objects.all()].length

/** Every machine has `d`, with a file of each name and a subfolder. */
function scene(names) {
  return apart(names, (kernel) => {
    kernel.write('live', 'stays')
    for (const folder of ['d', 'd/sub', 'other']) kernel.mkdir(folder)
    for (const name of NAMES) kernel.write(`d/${name}`, name)
    kernel.write('other/f', 'f')
  })
}

/** `a` deletes all but `live`, and forgets it. Two rounds, so that the commits of the deletion are gone too. */
async function forgetAll(a, expiring = [a]) {
  const { kernel, world } = a
  for (const name of NAMES) kernel.remove(`d/${name}`)
  kernel.remove('other/f')
  for (const folder of ['d/sub', 'd', 'other']) kernel.remove(folder)
  for (let round = 0; round < 2; round++) {
    await createAndDelete(a, 60)
    await expire(world, expiring)
  }
}

/** From now on the machine forgets without waiting for other devices, as if their reports had been wrong. */
function blind(machine) {
  machine.device.snapshots.progress.in = () => new Map()
  return machine
}

/** The machine gives its commits and content to `peer`, and is lost before it has taken any snapshot. */
async function deliverAndVanish(machine, peer) {
  const { world, device } = machine
  device.sync.exchange.snapshots.take = async () => false
  await world.meet(machine, peer)
  machine.kill()
  world.machines.splice(world.machines.indexOf(machine), 1)
}

/** Until the returned function is called, the machine signs nothing again by a replay, as if its store were huge. */
function stallReplays({ device }) {
  const { snapshotStore } = device.snapshots
  snapshotStore.isBusy = () => true
  return () => delete snapshotStore.isBusy
}

/** Setting `history-days` starts a collection. */
async function collectGarbage(machine) {
  const key = 'history-days'
  await machine.call('config', { key, value: String((await machine.call('config'))[key]) })
}

const recovered = ({ id }) => `Recovered ${id.slice(-8)}`

function workOffline({ kernel, device }) {
  kernel.write('d/edited', 'offline')
  kernel.rename('d/moved', 'moved')
  device.fs.setAttributes(kernel.nodeOf('d/chmodded'), { mode: 0o600 })
  kernel.remove('d/deleted')
  kernel.remove('other/f')
  kernel.write('d/sub/new', 'new')
}
const KEPT = {
  live: 'stays',
  d: null,
  'd/edited': 'offline',
  moved: 'moved',
  'd/sub': null,
  'd/sub/new': 'new',
}

t.test('expired files cost a newcomer nothing, and their author no more from round to round', async (t) => {
  const world = new World(1)
  const a = await world.add('a')
  for (let index = 0; index < 30; index++) a.kernel.write(`live ${index}`, 'text')
  await world.quiet()
  const bare = await firstSync(a, 'b')
  const sizes = []
  for (let round = 0; round < 3; round++) {
    await createAndDelete(a, 150)
    await expire(world, [a], 1)
    sizes.push(await databaseBytes(a))
  }
  const { received, database } = await firstSync(a, 'c')
  t.ok(received < 2 * bare.received, `${bare.received} and ${received} bytes received`)
  t.ok(database < 2 * bare.database, `${bare.database} and ${database} bytes stored`)
  t.ok(sizes[2] < sizes[1] * 1.02, `${sizes} bytes`)
})

t.test('a device that was away keeps its offline work, and revives nothing else', async (t) => {
  const { world, a, b } = await scene('ab')
  workOffline(b)
  await forgetAll(a)
  t.equal(rowCount(a), 11, 'only the tombstones of what b knows stay')
  await converges(t, world, KEPT)
  t.ok((await b.call('trash')).some(({ path }) => path === 'd/untouched'))
  for (const machine of [a, b]) await checkFsckIsClean(machine)
  await b.call('fsck', { repair: true })
  await converges(t, world, KEPT)
})

t.test('the same holds if both sides have made snapshots, and forgotten other files', async (t) => {
  const { world, a, b } = await scene('ab')
  workOffline(b)
  b.kernel.remove('live')
  for (let round = 0; round < 2; round++) {
    await createAndDelete(b, 60)
    await expire(world, [b])
  }
  await forgetAll(a)
  const expected = { ...KEPT }
  delete expected.live
  await converges(t, world, expected)
})

t.test('a local-only file outlives the forgetting of its folder', async (t) => {
  const { world, a, b } = await scene('ab')
  await save(b, '.bbfsignore', 'local\n')
  await save(b, 'other/local', 'only here')
  await world.heal()
  await forgetAll(a)
  await expire(world, [b])
  t.ok(b.row('other').forgotten)
  const shared = { live: 'stays', '.bbfsignore': 'local\n' }
  t.strictSame(await b.tree(), { ...shared, other: null, 'other/local': 'only here' })
  await save(b, 'other/new', 'new')
  await world.quiet()
  t.strictSame(await a.tree(), { ...shared, other: null, 'other/new': 'new' })
})

t.test('a file that was ignored until it was forgotten syncs again, despite a late chmod', async (t) => {
  const { a, b, world } = await apart('ab', (kernel) => {
    kernel.write('.bbfsignore', '*.off\n')
    kernel.write('f', 'text')
  })
  b.device.fs.setAttributes(b.kernel.nodeOf('f'), { mode: 0o600 })
  await world.time.finish(a.kernel.rename('f', 'f.off'))
  await createAndDelete(blind(a), 60)
  await expire(world, [a])
  await deliverAndVanish(b, a)
  await world.time.finish(a.kernel.rename('f.off', 'f'))
  const c = await addDevice(world, a, 'c')
  t.equal(await c.read('f'), 'text')
})

t.test('a file that a program has open outlives its forgetting', async (t) => {
  const { world, a, b } = await scene('ab')
  const { fs } = b.device
  const handle = fs.open(b.kernel.nodeOf('d/edited'), 2)
  await world.heal()
  await forgetAll(a)
  t.equal(rowCount(a), 2)
  fs.write(handle, 0, Buffer.from('EDITED'))
  fs.release(handle)
  await converges(t, world, { live: 'stays', d: null, 'd/edited': 'EDITED' })
})

t.test('a device that keeps history for longer keeps its trash, and can restore from it', async (t) => {
  const { world, a, b } = await scene('ab')
  await world.heal()
  await forgetAll(a)
  await converges(t, world, { live: 'stays' })
  t.strictSame(await a.call('trash'), [])
  await b.call('restore', { path: 'd/edited' })
  await converges(t, world, { live: 'stays', d: null, 'd/edited': 'edited' })
  await expire(world, [b])
  t.equal(rowCount(b), rowCount(a))
})

t.test('restoring a forgotten file leaves its history on the Team Server', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'one'))
  const server = await addServer(world, a)
  await save(a, 'f', 'two')
  await world.quiet()
  const ref = { store: server.replica.stores.byId(a.replica.stores.root.id).number, id: a.row('f').id }
  a.kernel.remove('f')
  await createAndDelete(a, 60)
  await expire(world, [a])
  const { objects, history } = server.replica
  t.ok(objects.get(ref).forgotten)
  const resume = stallReplays(b)
  await b.call('restore', { path: 'f' })
  await world.time.run(2000)
  t.equal(history.bodies(objects.get(ref)).length, 2)
  t.strictSame(await a.tree(), { f: 'two' })
  resume()
})

t.test('so does restoring it on a device that has yet to hear that it was forgotten', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'one'))
  const server = await addServer(world, a)
  await save(a, 'f', 'two')
  await world.quiet()
  const ref = { store: server.replica.stores.byId(a.replica.stores.root.id).number, id: a.row('f').id }
  a.kernel.remove('f')
  await world.quiet()
  world.partition([a, server])
  await b.call('restore', { path: 'f' })
  await createAndDelete(a, 60)
  await expire(world, [a])
  const { objects, history } = server.replica
  t.ok(objects.get(ref).forgotten)
  b.device.sync.exchange.snapshots.take = async () => false
  await world.meet(b, server)
  await collectGarbage(server)
  const isHere = ({ value }) => server.replica.contents.chunks.sizeOf(value.content.hash) !== undefined
  t.strictSame(history.bodies(objects.get(ref)).map(isHere), [true, true])
  await checkFsckIsClean(server)
})

t.test("restoring a forgotten file is not taken for a refusal of a former editor's work", async (t) => {
  const { world, a, e, v } = await team({ e: 'editor', v: 'editor' })
  await save(v, 'S/f', 'by v')
  await world.quiet()
  await setRole(a, v, 'viewer')
  a.kernel.remove('S/f')
  await createAndDelete(a, 60, 'S/churn')
  await expire(world, [a])
  const resume = stallReplays(e)
  await e.call('restore', { path: 'S/f' })
  await world.time.run(2000)
  resume()
  await world.quiet()
  t.strictSame(v.api.status().problems, [])
  await agree(t, [a, e, v], { S: null, 'S/file': 'first', 'S/f': 'by v' })
})

t.test('what was kept for an absent device goes once it has returned, or has been removed', async (t) => {
  for (const isRemoved of [false, true]) {
    const { world, a, b } = await scene('ab')
    for (let index = 0; index < 60; index++) a.kernel.write(`old ${index}`, 'old')
    await world.meet(a, b)
    await world.quiet()
    for (let index = 0; index < 60; index++) a.kernel.remove(`old ${index}`)
    await forgetAll(a)
    t.equal(rowCount(a), 71)
    if (isRemoved) await a.call('removeDevice', { device: b.replica.identity.device })
    else await world.heal()
    await expire(world, [a])
    t.equal(rowCount(a), 2)
  }
})

t.test('a device that is lost after it has delivered its late work leaves that in its place', async (t) => {
  const { a, b } = await scene('ab')
  workOffline(b)
  await forgetAll(a)
  await deliverAndVanish(b, a)
  t.match(await a.tree({ partly: true }), { 'd/edited': 'offline', 'd/sub/new': 'new' })
})

t.test('late work on what is forgotten is recovered, even if only the Team Server has it', async (t) => {
  const { world, a, b } = await scene('ab')
  const server = await addServer(world, a)
  world.partition([a, server])
  const [file, folder] = [recovered(b.row('d/edited')), recovered(b.row('d/sub'))]
  workOffline(b)
  await forgetAll(blind(a), [a, server])
  t.equal(rowCount(a), 2)
  await deliverAndVanish(b, server)
  await world.heal()
  const c = await addDevice(world, a, 'c')
  for (const machine of [a, c]) {
    t.strictSame(await machine.tree(), {
      live: 'stays',
      [file]: 'offline',
      [folder]: null,
      [`${folder}/new`]: 'new',
    })
    t.match(machine.api.status().problems, [/^"Recovered \w+" holds changes .* 1 other named like it/])
    await checkFsckIsClean(machine)
  }
  await createAndDelete(a, 60)
  await expire(world, [a])
  a.kernel.rename(file, 'edited')
  c.kernel.rename(`${folder}/new`, 'new')
  c.kernel.remove(folder)
  await world.quiet()
  for (const machine of [a, c]) {
    t.strictSame(await machine.tree(), { live: 'stays', edited: 'offline', new: 'new' })
    t.strictSame(machine.api.status().problems, [])
    checkTree(machine)
  }
})

t.test('a device that never heard of a deletion that is forgotten keeps its files', async (t) => {
  const { world, a, b } = await scene('ab')
  b.kernel.write('d/edited', 'offline')
  const before = await b.tree()
  await forgetAll(blind(a))
  t.equal(rowCount(a), 2)
  await converges(t, world, before)
})

t.test('files that were aliased are forgotten under both ids, and can be restored', async (t) => {
  const { world, a, b } = await apart('ab')
  for (const { kernel } of [a, b]) {
    kernel.mkdir('d')
    kernel.write('d/f', 'same')
  }
  await world.heal()
  t.ok(a.row('d').aliases && a.row('d/f').aliases)
  for (const path of ['d/f', 'd']) a.kernel.remove(path)
  await createAndDelete(a, 60)
  await expire(world, [a])
  t.equal(rowCount(a), 1)
  t.strictSame(a.replica.objects.tables.aliases.range({ limit: 1 }), [])
  await b.call('restore', { path: 'd/f' })
  await converges(t, world, { d: null, 'd/f': 'same' })
})

t.test('a device that is linked with files of its own keeps them all', async (t) => {
  const { world, a } = await scene('a')
  await forgetAll(a)
  const b = await world.add('b')
  const own = { d: null }
  b.kernel.mkdir('d')
  for (let index = 0; index < 20; index++) b.kernel.write(`d/${index}`, (own[`d/${index}`] = 'own'))
  await createAndDelete(b, 60)
  await expire(world, [b])
  await world.link(a, b)
  await converges(t, world, { live: 'stays', ...own })
})

t.test('in a share, an editor and a viewer who were away see the deletion and the edit', async (t) => {
  const { world, a, e, v } = await team({ e: 'editor', v: 'viewer' })
  await save(a, 'S/untouched', 'goes')
  await world.meet(a, e, v)
  await save(e, 'S/file', 'offline')
  for (const path of ['S/file', 'S/untouched']) a.kernel.remove(path)
  await createAndDelete(a, 60, 'S/churn')
  await expire(world, [a])
  t.ok(rowCount(a) < 10)
  await world.heal()
  await agree(t, [a, e, v], { S: null, 'S/file': 'offline' })
})

t.test('a viewer keeps a private copy of a file whose deletion it never saw, and is told', async (t) => {
  const { world, a, v } = await team({ v: 'viewer' })
  world.partition()
  a.kernel.remove('S/file')
  await createAndDelete(blind(a), 60, 'S/churn')
  await expire(world, [a])
  await world.heal()
  await agree(t, [a], { S: null })
  await agree(t, [v], { S: null, ...kept('file', 'first') })
  t.match(v.api.status().problems, [/not known to its other members.*"S \(kept\)"/])
})

t.test('a former editor is given the same reason for a file of their own', async (t) => {
  const { world, a, v } = await team({ v: 'editor' })
  await save(v, 'S/own', 'delivered')
  await world.quiet()
  await setRole(a, v, 'viewer')
  await world.quiet()
  world.partition()
  a.kernel.remove('S/own')
  await createAndDelete(blind(a), 60, 'S/churn')
  await expire(world, [a])
  await world.heal()
  await agree(t, [v], { S: null, 'S/file': 'first', ...kept('own', 'delivered') })
  t.match(v.api.status().problems, [/not known to its other members/])
})

t.test(
  'a Team Server keeps a file whose deletion it never saw, says so, and agrees on the rest',
  async (t) => {
    const { world, a } = await scene('a')
    const server = await addServer(world, a)
    world.partition()
    const { id } = a.row('d/edited')
    await forgetAll(blind(a))
    await world.heal()
    const store = server.replica.stores.byId(a.replica.stores.root.id)
    t.equal(server.replica.version(store), a.replica.version(a.replica.stores.root))
    await expire(world, [server])
    const row = server.replica.objects.get({ store: store.number, id })
    t.ok(row.slot && server.replica.localContent.isCopy(row, row.shown.body))
    t.match(server.api.status().problems.join(), /holds 6 files that no other device knows of/)
    t.notMatch(server.api.status().problems.join(), /Recovered/)
    await checkFsckIsClean(server)
  },
)

/** The server has missed the deletion of all but `live`, and `a` has forgotten it. Any other machine is still away. */
async function withLeftovers(names) {
  const { world, a, b } = await scene(names)
  const server = await addServer(world, a)
  world.partition()
  await forgetAll(blind(a))
  await world.meet(a, server)
  return { world, a, b, server }
}

/** The texts in a server's export, by file name. */
async function exported(t, server) {
  const folder = t.testdir()
  t.strictSame((await exportFrom(server, folder)).failed, [])
  const files = Object.entries(plainTree(folder)).filter(([, text]) => text !== null)
  return Object.fromEntries(files.map(([path, text]) => [path.split('/').at(-1), text]))
}

for (const [change, make, name] of [
  ['rename', ({ kernel }) => kernel.rename('d/moved', 'renamed'), 'renamed'],
  [
    'chmod',
    ({ kernel, device }) => device.fs.setAttributes(kernel.nodeOf('d/moved'), { mode: 0o600 }),
    'moved',
  ],
]) {
  t.test(`a late ${change} of a leftover leaves the server in step, and with the file`, async (t) => {
    const { world, a, b, server } = await withLeftovers('ab')
    make(b)
    await deliverAndVanish(b, server)
    await world.heal()
    const { replica } = server
    t.equal(
      replica.version(replica.stores.byId(a.replica.stores.root.id)),
      a.replica.version(a.replica.stores.root),
    )
    t.strictSame(a.api.status().problems, [])
    t.match(server.api.status().problems, { length: 1, 0: /holds 6 files/ })
    await collectGarbage(server)
    t.equal((await exported(t, server))[name], 'moved')
    await checkFsckIsClean(server)
  })
}

t.test('a leftover gives up its name to a live file', async (t) => {
  const names = ['1', '2', '3', '4', '5', '6']
  const { world, a } = await apart('a', (kernel) => names.forEach((name) => kernel.write(name, 'old')))
  const server = await addServer(world, a)
  world.partition()
  for (const name of names) a.kernel.remove(name)
  for (let round = 0; round < 2; round++) {
    await createAndDelete(blind(a), 60)
    await expire(world, [a])
  }
  for (const name of names) await save(a, name, 'new')
  await world.heal()
  const files = await exported(t, server)
  t.has(files, Object.fromEntries(names.map((name) => [name, 'new'])))
  t.equal(Object.values(files).filter((text) => text === 'old').length, names.length)
})

t.test('a leftover goes once it has been exported and history-days have passed', async (t) => {
  const { world, server } = await withLeftovers('a')
  const { contents, objects } = server.replica
  const [[, { shown }]] = objects.tables.rows
    .range({ limit: 100 })
    .filter(([, it]) => it.forgotten && it.shown)
  await expire(world, [server], 1)
  t.equal(Object.keys(await exported(t, server)).length, 7)
  t.strictSame(server.api.status().problems, [])
  await world.time.run(DAY / 2)
  t.equal(Object.keys(await exported(t, server)).length, 7)
  await world.time.run(DAY)
  t.strictSame(await exported(t, server), { live: 'stays' })
  await collectGarbage(server)
  t.equal(contents.chunks.sizeOf(shown.body.content.hash), undefined)
  await checkFsckIsClean(server)
})

for (const side of ['taker', 'giver']) {
  t.test(`a snapshot is followed although its ${side} has failed once`, async (t) => {
    const { world, a, b } = await scene('ab')
    await world.heal()
    await createAndDelete(a, 60)
    const { snapshotStore } = (side === 'taker' ? b : a).device.snapshots
    const { putPage, page } = snapshotStore
    const isAsked = () => b.device.snapshots.snapshotStore.isBusy(b.replica.stores.root)
    let failures = 0
    for (const [name, method] of Object.entries(side === 'taker' ? { putPage } : { page })) {
      snapshotStore[name] = (...args) => {
        if (isAsked() && failures++ === 0) throw Object.assign(new Error('no room'), { code: 'ENOSPC' })
        return method.apply(snapshotStore, args)
      }
    }
    await expire(world, [a])
    t.match((side === 'taker' ? b : a).faults.splice(0), [/no room/])
    await converges(t, world, await a.tree())
  })
}

t.test('files that have moved to another store leave no tombstones', async (t) => {
  const { world, a, e } = await team({ e: 'editor' })
  const before = rowCount(a)
  a.kernel.mkdir('many')
  for (let index = 0; index < 60; index++) a.kernel.write(`many/${index}`, `file ${index}`)
  await world.quiet()
  await world.time.finish(a.kernel.rename('many', 'S/many'))
  await world.quiet()
  await expire(world, [a])
  t.ok(rowCount(a) <= before + 61, `${rowCount(a)} rows`)
  await world.time.finish(a.kernel.rename('S/many/7', 'back'))
  await world.quiet()
  t.match(await a.tree(), { back: 'file 7', 'S/many/8': 'file 8' })
  t.equal(Object.keys(await e.tree()).length, 62)
  await checkFsckIsClean(a)
})

for (const follower of ['editor', 'owner']) {
  t.test(
    `devices agree again after an ${follower} has followed a snapshot that does not count`,
    async (t) => {
      const { world, a, b, c } = await team({ b: 'owner', c: follower })
      a.kernel.write('S/gone', 'soon')
      await world.quiet()
      const { id } = a.row('S/gone')
      a.kernel.remove('S/gone')
      await world.quiet()
      const shareOf = ({ replica }) => replica.stores.byId(storeAt(a).id)
      const counts = (machine) =>
        machine.replica.objects.get({ store: shareOf(machine).number, id })?.digest !== undefined
      world.partition([b, c])
      await expire(world, [b])
      await world.time.finish(b.device.snapshots.replace(shareOf(b)))
      await world.quiet()
      t.strictSame([a, c].map(counts), [true, false])
      await setRole(a, b, 'none')
      world.machines = [a, c]
      world.partition([a, c])
      const states = new Map()
      await world.time.run(120_000, () => [a, c].forEach((it) => checkSameCommitsSameState(it, states)))
      await agree(t, [a, c], UNTOUCHED)
      for (const machine of [a, c]) await checkFsckIsClean(machine)
    },
  )
}

t.test('a file that returns to a store that forgot it has replaced the same places everywhere', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => [kernel.mkdir('S'), kernel.write('f', 'text')])
  await a.call('share', { path: 'S', role: 'editor' })
  await world.heal()
  b.kernel.rename('f', 'g')
  await world.quiet()
  await world.time.finish(a.kernel.rename('g', 'S/g'))
  await world.meet(a, b)
  await world.time.finish(b.kernel.rename('S/g', 'g'))
  await createAndDelete(blind(a), 60)
  await expire(world, [a])
  await converges(t, world, { S: null, g: 'text' })
  t.strictSame(a.row('g').state.place.replaced, b.row('g').state.place.replaced)
})

t.test('a sweep reads only one commit of a log that has none to drop', async (t) => {
  const { world, a } = await scene('ab')
  for (const text of ['1', '2', '3']) await save(a, 'live', text)
  await world.quiet()
  const ranges = t.capture(a.replica.log.commits, 'range', a.replica.log.commits.range)
  a.device.snapshots.snapshotStore.sweep()
  await world.quiet()
  t.strictSame(new Set(ranges().map(({ returned }) => returned.length)), new Set([1]))
})

t.test('restarts do not enlarge a pull or a snapshot', async (t) => {
  const { world, a, b } = await scene('ab')
  t.strictSame(...(await costsAfterRestarts(world, a, b, [1, 20])))
})

t.test('the work of a device that was restored from a backup is not taken for forgotten', async (t) => {
  const { world, a, b } = await scene('ab')
  const restore = b.save()
  for (const text of ['1', '2', '3']) await save(b, 'live', text)
  await world.meet(a, b)
  await forgetAll(a)
  await restore()
  await save(b, 'after', 'the restore')
  await converges(t, world, { live: '3', after: 'the restore' })
})

t.test('the side of a fork that only an absent device has is not lost', async (t) => {
  const { world, a, b, c } = await scene('abc')
  const restore = b.save()
  await save(b, 'before', 'the restore')
  await world.meet(b, c)
  await restore()
  for (const text of ['1', '2', '3']) await save(b, 'live', text)
  await world.meet(a, b)
  await forgetAll(a)
  await world.meet(a, b)
  await converges(t, world, { live: '3', before: 'the restore' })
})

t.test(
  'nor is it lost if the machine was reverted with its memory, and no trail shows the fork',
  async (t) => {
    const { world, a, b, c } = await scene('abc')
    const revert = b.save()
    await save(b, 'before', 'the revert')
    await world.meet(b, c)
    await revert()
    for (const text of ['1', '2', '3']) await save(b, 'live', text)
    await world.meet(a, b)
    await forgetAll(a)
    await world.meet(a, b)
    await createAndDelete(a, 60)
    await expire(world, [a])
    c.replica.forks.beforeSnapshot = async () => {}
    await converges(t, world, { live: '3', before: 'the revert' })
  },
)
