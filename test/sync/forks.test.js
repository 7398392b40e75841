import t from 'tap'
import { encode } from '../../dist/base/codec.js'
import { knowledgeCodec } from '../../dist/log/commit.js'
import { recordsOf } from '../../dist/model/records.js'
import { checkFsckIsClean } from '../sim/checks.js'
import { apart, converges } from '../sim/scene.js'
import { invite } from '../sim/sharing.js'
import { stillSyncs, withBadPeer } from '../support/bad-peer.js'
import { addDevice, agree, leave, setRole, storeAt, team } from '../support/team.js'

const writersOn = ({ replica }) => replica.log.knowledge(replica.stores.root)
const lastCommitOf = ({ replica }) => replica.log.newestFirst(replica.stores.root).next().value
const authorsOf = ({ api }) => api.conflicts().flatMap(({ branches }) => branches.map(({ device }) => device))

async function save(machine, files) {
  for (const [path, text] of Object.entries(files)) machine.kernel.write(path, text)
  await machine.publish()
  await machine.world.time.run(100)
}

/**
 * `a` is saved. It writes `file` so many times, and a new file, and tells `b`. It is reverted, does the same with
 * other text, and tells `c`. `prefix` is the folder that all this happens in.
 */
async function fork({ world, a, b, c }, [first, second], prefix = '') {
  world.partition()
  const revert = a.save()
  for (const [side, count, witness] of [
    ['one', first, b],
    ['two', second, c],
  ]) {
    if (side === 'two') await revert()
    await save(a, { [prefix + side]: side, [`${prefix}file`]: `${side} 1` })
    for (let round = 2; round <= count; round++) await save(a, { [`${prefix}file`]: `${side} ${round}` })
    await world.meet(a, witness)
  }
  return {
    [`${prefix}file`]: [`one ${first}`, `two ${second}`],
    [`${prefix}one`]: 'one',
    [`${prefix}two`]: 'two',
  }
}

const scene = (seed) => apart('abc', (kernel) => kernel.write('file', 'first'), { seed })

function retire(world, machine) {
  machine.kill()
  world.machines.splice(world.machines.indexOf(machine), 1)
}

async function isHealed(t, world, expected) {
  await converges(t, world, expected)
  for (const machine of world.machines) {
    t.strictSame(machine.api.status().problems, [])
    await checkFsckIsClean(machine)
  }
}

for (const lengths of [
  [1, 1],
  [3, 1],
  [1, 3],
]) {
  t.test(`a machine reverted with its memory loses neither side (${lengths} saves)`, async (t) => {
    const { world, a, b, c } = await scene()
    const expected = await fork({ world, a, b, c }, lengths)
    const forked = lastCommitOf(a).writer
    await isHealed(t, world, expected)
    t.ok(a.replica.log.forkedWriters(a.replica.stores.root).has(forked), 'it did use a number twice')
    t.strictSame(authorsOf(a), ['a', 'a'])
    for (const { api } of world.machines) t.equal(api.status().sync, 'in-sync')
    await save(a, { later: 'later' })
    t.not(lastCommitOf(a).writer, forked, 'it goes on as a new writer')
    await converges(t, world, { ...expected, later: 'later' })
  })

  t.test(`nor if it never returns (${lengths} saves)`, async (t) => {
    const { world, a, b, c } = await scene()
    const expected = await fork({ world, a, b, c }, lengths)
    retire(world, a)
    await save(b, { 'from b': 'b' })
    await save(c, { 'from c': 'c' })
    await isHealed(t, world, { ...expected, 'from b': 'b', 'from c': 'c' })
  })
}

for (const [saves, after] of [
  [1, undefined],
  [3, undefined],
  [3, 'edited there'],
]) {
  t.test(`nor if one side moves the file to another store (${saves} saves, ${after})`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    await save(a, { 'S/file': 'before' })
    await world.quiet()
    world.partition()
    const revert = a.save()
    for (let round = 1; round <= saves; round++) await save(a, { 'S/file': `one ${round}` })
    await world.meet(a, b)
    await revert()
    if (!after) await save(a, { 'S/file': 'two' })
    await world.time.finish(a.kernel.rename('S/file', 'file'))
    if (after) await save(a, { file: after })
    await world.heal()
    t.strictSame(await a.tree(), { S: null, file: [`one ${saves}`, after ?? 'two'].sort() })
    t.strictSame(await b.tree(), { S: null })
  })
}

for (const lengths of [
  [1, 1],
  [3, 1],
  [1, 3],
]) {
  for (const when of ['in turn', 'at once']) {
    t.test(`nor if two devices copy the sides out of a share ${when} (${lengths} saves)`, async (t) => {
      const { world, a, v } = await team({ v: 'viewer' })
      await setRole(a, v, 'none')
      retire(world, v)
      const [b, c, d] = [
        await addDevice(world, a, 'b'),
        await addDevice(world, a, 'c'),
        await addDevice(world, a, 'd'),
      ]
      await save(a, { 'S/file': 'before' })
      await world.quiet()
      const expected = await fork({ world, a, b, c }, lengths, 'S/')
      retire(world, a)
      await leave(d)
      await world.quiet()
      const rewind = d.save()
      await world.meet(d, b)
      if (when === 'at once') await rewind()
      await world.meet(d, c)
      await isHealed(t, world, { S: null, ...expected })
    })
  }
}

t.test('nor if each side begins a writer of its own, so that no number is used twice', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  await save(b, { private: 'This draws the random numbers for the next lanes.' })
  t.equal(await b.read('S/file'), 'first')
  await world.quiet()
  world.partition()
  const revert = b.save()
  await save(b, { 'S/file': 'one' })
  await world.meet(a, b)
  await revert()
  b.random.next()
  await save(b, { 'S/file': 'two' })
  await world.heal()
  t.equal(b.replica.log.forkedWriters(b.replica.stores.byId(storeAt(b).id)).size, 0)
  await agree(t, [a], { S: null, 'S/file': ['one', 'two'] })
})

t.test(
  "a reverted machine can write a file that has the other side's versions and none of its commits",
  async (t) => {
    const { a } = await scene()
    await save(a, { file: 'before' })
    const revert = a.save()
    for (const text of ['one 1', 'one 2']) await save(a, { file: text })
    const { store, id, state } = a.row('file')
    await revert()
    const file = a.row('file')
    const { author, database } = a.replica
    // The records come as another device's would, and the edit is made on the version from before them.
    database.transact(() => author.addRecords(store, recordsOf(id, state)))
    const body = { value: file.shown.body, follows: file.shown.dots, whole: true }
    const written = database.transact(() => author.write(a.row('file'), { body }))
    t.equal(written.state.body.heads.length, 2)
  },
)

t.test('status is not clean while a device has only one side', async (t) => {
  const { world, a, b, c } = await scene()
  await fork({ world, a, b, c }, [1, 1])
  t.strictSame(writersOn(b), writersOn(c), 'they count the same commits')
  // They hear each other's reports, and no commit gets through.
  for (const { device } of [b, c]) device.sync.peers.onQuery('commit', () => ({}))
  await world.meet(b, c)
  for (const [machine, other] of [
    [b, 'c'],
    [c, 'b'],
  ]) {
    t.match(machine.api.status().problems, [new RegExp(`and [a${other}] hold different changes`)])
    t.not(machine.api.status().sync, 'in-sync')
  }

  await b.crash()
  await world.meet(b, c)
  t.equal(await c.read('one'), 'one')
  const { devices } = await c.call('pathStatus', { path: 'one' })
  t.has(
    devices.find(({ name }) => name === 'a'),
    { inSync: false },
    'a has the number, and not the file',
  )
})

t.test('a viewer passes on the side that only it has', async (t) => {
  const { world, a: owner, b, c, e } = await team({ b: 'viewer', c: 'viewer', e: 'editor' })
  await save(e, { 'S/file': 'by the editor' })
  await world.quiet()
  const expected = await fork({ world, a: e, b, c }, [2, 1], 'S/')
  retire(world, e)
  await world.meet(b, c)
  t.equal(storeAt(b).version, storeAt(c).version)
  await world.heal()
  await agree(t, [owner, b, c], { S: null, ...expected })
})

t.test("a viewer with a side that its author's removal had not seen is told the way out", async (t) => {
  const { world, a, v, e } = await team({ v: 'viewer', e: 'editor' })
  await save(e, { 'S/file': 'by the editor' })
  await world.quiet()
  await fork({ world, a: e, b: a, c: v }, [2, 1], 'S/')
  retire(world, e)
  await setRole(a, e, 'none')
  await world.heal()
  for (const { api } of [a, v])
    t.match(api.status().problems, [/removes the viewer, who leaves and is invited again/])
  await setRole(a, v, 'none')
  await world.quiet()
  await v.call('leave', { path: 'S', force: true })
  await world.quiet()
  await invite(world, a, 'S', v, 'viewer')
  await world.heal()
  t.equal(storeAt(a).version, storeAt(v).version)
  t.strictSame(a.api.status().problems, [])
  t.has(await v.tree(), { 'S/file': 'one 2', 'S (kept)/file': 'two 1', 'S (kept)/two': 'two' })
})

t.test('a viewer that knows of a fork keeps the last copy of a side when it leaves', async (t) => {
  const { world, b, c, e } = await team({ b: 'viewer', c: 'viewer', e: 'editor' })
  await save(e, { 'S/file': 'by the editor' })
  await world.quiet()
  await fork({ world, a: e, b, c }, [1, 1], 'S/')
  await c.call('evict', { path: 'S', force: true })
  await world.meet(b, c)
  await b.call('leave', { path: 'S', force: true })
  await world.quiet()
  t.equal(await b.read('S (kept)/one'), 'one')
})

// With this seed, a snapshot is made after every few changes.
for (const lengths of [
  [1, 30],
  [30, 1],
  [30, 30],
  [20, 34],
]) {
  t.test(`a side that snapshots have replaced is not lost (${lengths} saves)`, async (t) => {
    const { world, a, b, c } = await scene(3)
    const revert = a.save()
    for (const [side, count, witness] of [
      ['one', lengths[0], b],
      ['two', lengths[1], c],
    ]) {
      if (side === 'two') await revert()
      await save(a, { [side]: side })
      for (let round = 1; round <= count; round++) {
        await save(a, { file: `${side} ${round}` })
        if (round % 8 === 0) await world.meet(a, witness)
      }
      await world.meet(a, witness)
    }
    t.ok([b, c].some(({ replica }) => replica.log.floor(replica.stores.root).length > 0))
    retire(world, a)
    await isHealed(t, world, { file: [`one ${lengths[0]}`, `two ${lengths[1]}`], one: 'one', two: 'two' })
  })
}

for (const saves of [1, 3]) {
  t.test(`a rival is fetched although a snapshot covers its number (${saves} saves)`, async (t) => {
    const { world, a, b, c } = await team({ b: 'viewer', c: 'viewer' }, { seed: 3 })
    await save(a, { 'S/file': 'before' })
    await world.quiet()
    world.partition()
    const revert = a.save()
    await save(a, { 'S/one': 'one', 'S/file': 'one 1' })
    for (let round = 2; round <= saves; round++) await save(a, { 'S/file': `one ${round}` })
    await world.meet(a, b)
    await revert()
    for (let round = 1; round <= 30; round++) await save(a, { 'S/file': `two ${round}` })
    await world.time.run(10_000)
    await world.meet(a, c)
    const [{ sequence }] = c.replica.log.floor(c.replica.stores.byId(storeAt(c).id))
    t.ok(sequence > 20, 'c took a snapshot')
    // Viewers publish nothing again, so only the commit itself can bring the file.
    await world.meet(b, c)
    t.equal(await c.read('S/one'), 'one')
    await world.heal()
    await agree(t, [a, b, c], { S: null, 'S/one': 'one', 'S/file': [`one ${saves}`, 'two 30'] })
    for (const machine of [a, b, c]) await checkFsckIsClean(machine)
  })
}

t.test('a snapshot from before a fork was found is replaced, so a newcomer gets both sides', async (t) => {
  const { world, a: owner, b, c, e } = await team({ b: 'viewer', c: 'viewer', e: 'editor' }, { seed: 3 })
  await save(e, { 'S/file': 'by the editor' })
  await world.quiet()
  world.partition()
  const revert = e.save()
  for (let round = 1; round <= 4; round++) await save(e, { 'S/file': `one ${round}` })
  await world.meet(e, owner, b)
  await revert()
  await save(e, { 'S/two': 'two' })
  await world.meet(e, c)
  retire(world, e)
  await world.heal()
  await world.time.run(11 * 60_000)
  await save(owner, { 'S/last': 'last' })
  await world.quiet()
  for (const machine of [owner, c]) retire(world, machine)
  const laptop = await addDevice(world, b, 'laptop')
  t.ok(laptop.replica.log.floor(laptop.replica.stores.byId(storeAt(b).id)).length > 0, 'it took a snapshot')
  await agree(t, [b, laptop], { S: null, 'S/file': 'one 4', 'S/two': 'two', 'S/last': 'last' })
})

t.test('a reverted machine keeps its edit when a snapshot of the other side reaches it', async (t) => {
  const { world, a, b, c } = await scene(3)
  retire(world, c)
  const revert = a.save()
  for (let round = 1; round <= 32; round++) {
    await save(a, { file: `one ${round}` })
    if (round % 8 === 0) await world.meet(a, b)
  }
  await revert()
  await save(a, { file: 'two', new: 'new' })
  await isHealed(t, world, { file: ['one 32', 'two'], new: 'new' })
})

t.test('a peer that forks on purpose, again and again, splits nobody', async (t) => {
  const scene = await withBadPeer()
  const { world, a, b, bad, store } = scene
  await bad.reconnect(b)
  world.wires.setReachable('a', 'b', false)
  const first = bad.commit(store, [])
  const expected = { file: 'first' }
  for (const victim of [a, b]) {
    const commits = [first]
    for (let round = 0; round < 6; round++) {
      const name = `for ${victim.name} ${round}`
      commits.push(bad.after(commits[round >> 1], bad.file(name)))
      expected[name] = ''
    }
    await bad.push(victim, ...commits)
    bad.disconnect(victim)
  }
  await isHealed(t, world, expected)
  await stillSyncs(t, scene)
})

t.test("a commit must name its writer's previous one", async (t) => {
  const { a, bad, store } = await withBadPeer()
  const [first, other] = [bad.commit(store, []), bad.commit(store, [])]
  await bad.push(a, first, other, bad.after(first, bad.file('skips'), { previous: other.id }))
  t.ok(bad.dropped)
  t.notOk(a.kernel.stat('skips'))
})

t.test('a peer whose reports lie about its version makes a device send its state only once', async (t) => {
  const { world, a, bad, store } = await withBadPeer()
  const { log, stores } = a.replica
  const before = log.length(stores.root)
  for (let revision = 100; revision < 105; revision++) {
    const facts = { revision, knowledge: writersOn(a), heads: log.heads(stores.root), version: `${revision}` }
    await bad.tell(a, { type: 'report', report: bad.report(store, facts), sentTo: [] })
    await world.time.run(10_000)
  }
  t.equal(log.length(stores.root), before + 1)
})

t.test('restarts do not enlarge a pull', async (t) => {
  const restarts = Number(process.env.RESTARTS ?? 25)
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('file', '0'))
  const sizeOfPull = () =>
    encode(
      knowledgeCodec,
      writersOn(b).map((it) => ({ ...it, sequence: 1 })),
    ).length
  const before = sizeOfPull()
  for (let round = 1; round <= restarts; round++) {
    await a.crash({ power: round % 5 === 0 })
    await save(a, { file: `${round}` })
  }
  await converges(t, world, { file: `${restarts}` })
  t.equal(sizeOfPull(), before)
})
