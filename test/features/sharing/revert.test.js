/** Work by someone who has lost their rights leaves the shared folder, is kept for them, and they are told. */
import { constants } from 'node:fs'
import t from 'tap'
import { countMissing } from '../../../dist/log/commit.js'
import { recordsOf } from '../../../dist/model/records.js'
import { isReverting } from '../../../dist/snapshots/replay.js'
import { checkFsckIsClean, checkTree } from '../../sim/checks.js'
import { CALL } from '../../sim/world.js'
import { collect, versionsOf } from '../../support/moments.js'
import { addDevice, agree, kept, leave, setRole, storeAt, team, UNTOUCHED } from '../../support/team.js'

const shareOf = (machine) => machine.replica.stores.byId(storeAt(machine).id)
const reverts = (machine) => isReverting(machine.replica.database, shareOf(machine).number)
const problems = (machine) => machine.api.status().problems

/** Gives one machine the other's member log, with no connection and no time passing. */
function tell(from, to) {
  to.replica.memberLog.take(shareOf(to), from.replica.memberLog.page(shareOf(from)), 'member')
}

async function settled(t, author, others, shared, own) {
  await agree(t, others, shared)
  t.strictSame(await author.tree(), { ...shared, ...own })
  t.equal(storeAt(author).version, storeAt(others[0]).version)
  t.equal(author.api.status().sync, 'in-sync')
  for (const machine of [author, ...others]) checkTree(machine)
  await checkFsckIsClean(author)
}

t.test('every kind of change is taken back, and the rest of the folder is left alone', async (t) => {
  const { world, a, b, v } = await team({ b: 'editor', v: 'viewer' })
  a.kernel.mkdir('S/d')
  for (const name of ['moved', 'deleted', 'private', 'other']) a.kernel.write(`S/d/${name}`, name)
  await world.quiet()
  const shared = await a.tree()
  const before = [b, v].map((it) => [shareOf(it).log, it.row('S/d/other')])
  world.partition([b, v])
  for (const text of ['second', 'third']) {
    b.kernel.write('S/file', text)
    await world.quiet()
  }
  b.kernel.mkdir('S/new')
  for (const name of ['made', 'scrapped']) b.kernel.write(`S/new/${name}`, name)
  await world.quiet()
  await world.time.finish(b.kernel.rename('S/d/moved', 'S/new/moved'))
  b.kernel.fs.setAttributes(b.kernel.nodeOf('S/d/private'), { mode: 0o600 })
  for (const path of ['S/d/deleted', 'S/new/scrapped']) b.kernel.removeTree(path)
  await world.quiet()
  await setRole(a, b, 'viewer')
  await world.heal()
  await collect(b)

  const own = { ...kept('file', 'third'), ...kept('new', null), ...kept('new/made', 'made') }
  await settled(t, b, [a, v], shared, own)
  t.strictSame(
    [b, v].map((it) => [shareOf(it).log, it.row('S/d/other')]),
    before,
  )
  t.strictSame(await versionsOf(b, 'S (kept)/file'), ['third', 'second'])
  for (const machine of [b, v]) t.strictSame(await versionsOf(machine, 'S/file'), ['first'])
  t.strictSame(await v.call('trash'), [])
  await b.call('restore', { path: 'S (kept)/new/scrapped' })
  t.equal(await b.read('S (kept)/new/scrapped'), 'scrapped')
})

t.test('the author is told where the work went, until they rename that folder', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.write('S/work', 'unsent')
  await setRole(a, b, 'viewer')
  await world.heal()
  await b.crash({ power: true })
  await world.quiet()
  t.match(problems(b), [/lost the right to write in "S".* in "S \(kept\)"/])
  t.strictSame(problems(a), [])
  await world.time.finish(b.kernel.rename('S (kept)', 'Mine'))
  t.strictSame(problems(b), [])
})

t.test('so is someone who leaves with work that nobody has', async (t) => {
  const { world, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.write('S/work', 'unsent')
  await b.call('leave', { path: 'S', force: true })
  await world.quiet()
  t.match(problems(b), [/You left "S".* in "S \(kept\)"/])
  b.kernel.removeTree('S (kept)/work')
  t.strictSame(problems(b), [])
})

t.test('someone who leaves with nothing unsent is told nothing', async (t) => {
  const { world, b } = await team({ b: 'editor' })
  await leave(b)
  await world.quiet()
  t.strictSame(problems(b), [])
})

for (const seed of [1, 2]) {
  t.test(`objects that were aliased by refused commits come apart again (${seed})`, async (t) => {
    const { world, a, b, v } = await team({ b: 'editor', v: 'viewer' }, { seed })
    world.partition()
    for (const machine of [a, b]) {
      machine.kernel.mkdir('S/d')
      for (const name of ['both', machine.name]) machine.kernel.write(`S/d/${name}`, `by ${machine.name}`)
    }
    const shared = await a.tree()
    await world.meet(a, v)
    await world.meet(b, v)
    t.equal(v.row('S/d').aliases.length, 1)
    await setRole(a, b, 'viewer')
    await world.heal()
    await settled(t, b, [a, v], shared, {
      ...kept('d', null),
      ...kept('d/b', 'by b'),
      ...kept('d/both', 'by b'),
    })
  })
}

t.test('ignored files stay where they are, unless their folder goes', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  a.kernel.write('S/.bbfsignore', '*.log\n')
  await world.quiet()
  const shared = await a.tree()
  world.partition()
  b.kernel.mkdir('S/d')
  for (const path of ['S/stays.log', 'S/d/goes.log']) b.kernel.write(path, 'local')
  await setRole(a, b, 'viewer')
  await world.heal()
  t.strictSame(await b.tree(), {
    ...shared,
    'S/stays.log': 'local',
    ...kept('d', null),
    ...kept('d/goes.log', 'local'),
  })
  t.ok(b.row('S (kept)/d/goes.log').local)
  checkTree(b)
})

t.test('an owner whose own snapshots replaced the refused commits gets a sound one', async (t) => {
  const { world, a, b } = await team({ b: 'owner' }, { seed: 3 })
  world.partition()
  for (let count = 0; count < 16; count++) {
    b.kernel.write('S/file', `draft ${count}`)
    await world.time.run(6000)
  }
  t.not(b.replica.log.floor(shareOf(b)).length, 0)
  await setRole(a, b, 'viewer')
  await world.heal()
  await settled(t, b, [a], UNTOUCHED, kept('file', 'draft 15'))
})

t.test('ignored files stay where they are if a snapshot has replaced the refused commits, too', async (t) => {
  const { world, a, b } = await team({ b: 'owner' }, { seed: 3 })
  a.kernel.write('S/.bbfsignore', '*.log\n')
  await world.quiet()
  const shared = await a.tree()
  world.partition()
  b.kernel.write('S/stays.log', 'local')
  for (let count = 0; count < 32; count++) {
    b.kernel.write('S/file', `draft ${count}`)
    await world.time.run(6000)
  }
  t.not(b.replica.log.floor(shareOf(b)).length, 0)
  await setRole(a, b, 'viewer')
  await world.heal()
  await settled(t, b, [a], shared, { 'S/stays.log': 'local', ...kept('file', 'draft 31') })
})

t.test('history is still fetched after the snapshot that stood in for it was refused', async (t) => {
  const { world, a, b, v } = await team({ b: 'owner', v: 'viewer' }, { seed: 3 })
  world.partition([a, b])
  for (const text of ['second', 'third']) {
    a.kernel.write('S/file', text)
    await world.time.run(120_000)
  }
  world.partition()
  for (let count = 0; count < 16; count++) {
    b.kernel.write('S/drafts', `draft ${count}`)
    await world.time.run(6000)
  }
  const { unlisted } = v.replica
  world.partition([b, v])
  t.ok(await world.time.run(240_000, () => unlisted.any))
  world.partition()
  await setRole(a, b, 'viewer')
  await world.heal()
  t.strictSame(await versionsOf(v, 'S/file'), ['third', 'second', 'first'])
  t.notOk(unlisted.any)
})

t.test('a revert of many files survives a power cut at each of its steps', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.mkdir('S/d')
  const own = kept('d', null)
  for (let count = 0; count < 300; count++) {
    b.kernel.write(`S/d/${count}`, `file ${count}`)
    own[`S (kept)/d/${count}`] = `file ${count}`
  }
  await world.quiet()
  await setRole(a, b, 'viewer')
  world.partition([a, b])
  t.ok(await world.time.run(60_000, () => reverts(b)))
  const left = () =>
    ['to rescue', 'to recompute']
      .map((name) => b.replica.database.table(name).range({ limit: 999 }).length)
      .join()
  let cuts = 0
  for (; reverts(b); cuts++) {
    const before = left()
    await world.time.run(60_000, () => left() !== before)
    checkTree(b)
    await b.crash({ power: cuts === 1 })
  }
  t.ok(cuts >= 3)
  await world.heal()
  await settled(t, b, [a], UNTOUCHED, own)
})

for (const meanwhile of ['stays a viewer', 'is promoted']) {
  t.test(`many commits leave the log in steps, across a crash, while the author ${meanwhile}`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    world.partition()
    b.kernel.write('S/work', 'unsent')
    await world.quiet()
    const { database, outbox } = b.replica
    const records = recordsOf(b.row('S/work').id, b.row('S/work').state)
    for (let count = 0; count < 5; count++)
      database.transact(() => outbox.commitNow(shareOf(b), Array(500).fill(records).flat()))
    const invalid = () =>
      countMissing(b.replica.log.knowledge(shareOf(b)), a.replica.log.knowledge(shareOf(a)))
    const before = invalid()
    await setRole(a, b, 'viewer')
    tell(a, b)
    t.ok(await world.time.run(60_000, () => invalid() < before))
    t.ok(invalid() > 0)
    b.kill()
    if (meanwhile === 'is promoted') await setRole(a, b, 'editor')
    await b.start()
    tell(a, b)
    await checkFsckIsClean(b)
    await world.heal()
    if (meanwhile === 'is promoted') await settled(t, b, [a], { ...UNTOUCHED, 'S/work': 'unsent' }, {})
    else await settled(t, b, [a], UNTOUCHED, kept('work', 'unsent'))
  })
}

t.test('a snapshot that was begun before an empty commit was taken back is not stored', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'owner' })
  for (let count = 0; count < 130; count++) a.kernel.mkdir(`S/${count}`)
  await world.quiet()
  world.partition([b, c])
  b.replica.database.transact(() => b.replica.outbox.commitNow(shareOf(b), []))
  await world.quiet()
  await setRole(a, b, 'none')
  const { snapshotStore } = c.device.sync.exchange.snapshots
  const knowledge = () => c.replica.log.knowledge(shareOf(c))
  const begun = knowledge()
  const { pause } = c.clock
  c.clock.pause = () => new Promise((resolve) => c.clock.after(1000, resolve))
  const asked = b.device.sync.peers.all()[0].request('snapshot', { store: storeAt(b).id, covering: begun })
  asked.catch(() => {})
  t.ok(await world.time.run(500, () => snapshotStore.isBusy(shareOf(c))))
  tell(a, c)
  t.ok(await world.time.run(500, () => countMissing(begun, knowledge()) === 1))
  t.ok(snapshotStore.isBusy(shareOf(c)))
  c.clock.pause = pause
  await world.quiet()
  t.strictSame(snapshotStore.of(shareOf(c)), [])
  await world.meet(a, c)
  await agree(t, [a, c], await a.tree())
})

t.test('leaving copies many files in steps, into one folder, across a crash at each', async (t) => {
  const { world, b } = await team({ b: 'editor' })
  world.partition()
  const own = kept('d', null)
  b.kernel.mkdir('S/d')
  for (let count = 0; count < 300; count++) b.kernel.write(`S/d/${count}`, `old ${count}`)
  await world.quiet()
  for (let count = 0; count < 300; count++) {
    if (count % 10 === 0) b.kernel.write(`S/d/${count}`, `new ${count}`)
    own[`S (kept)/d/${count}`] = `${count % 10 === 0 ? 'new' : 'old'} ${count}`
  }
  await world.quiet()
  void b.api.leave({ path: ['S'], force: true }, CALL).catch(() => {})
  const copied = () => b.kernel.walk().filter(({ path }) => path.startsWith('S (kept)/d/')).length
  let crashes = 0
  for (let before = 0; before < 300; before = copied(), crashes++) {
    t.ok(await world.time.run(60_000, () => copied() > before))
    await b.crash()
  }
  t.ok(crashes > 1)
  await world.quiet()
  t.strictSame(await b.tree(), own)
  await b.call('restore', { path: 'S (old versions)' })
  for (let count = 0; count < 300; count += 10)
    t.equal(await b.read(`S (old versions)/d/${count}`), `old ${count}`)
  checkTree(b)
})

const LOSSES = {
  'is demoted': ({ a, b }) => setRole(a, b, 'viewer'),
  'is removed': ({ a, b }) => setRole(a, b, 'none'),
  'removes the device': ({ b }) => b.call('removeDevice', { device: 'laptop', force: true }),
  'leaves on another device': ({ b }) => leave(b),
}
for (const [event, lose] of Object.entries(LOSSES)) {
  t.test(`what is written to open files is kept, and named, when their user ${event}`, async (t) => {
    const { world, a, b } = await team({ b: 'editor' })
    const laptop = await addDevice(world, b, 'laptop')
    const { O_RDWR, O_CREAT, O_TRUNC } = constants
    const handles = [
      laptop.kernel.open('S/file', O_RDWR | O_TRUNC),
      laptop.kernel.open('S/new', O_RDWR | O_CREAT),
    ]
    for (const { handle } of handles) laptop.kernel.fs.write(handle, 0, Buffer.from('draft'))
    await lose({ a, b })
    await world.time.run(30_000)
    for (const { handle } of handles) laptop.kernel.fs.release(handle)
    await world.heal()
    const share = event.startsWith('leaves') ? {} : UNTOUCHED
    t.strictSame(await laptop.tree(), { ...share, ...kept('file', 'draft'), ...kept('new', 'draft') })
    t.match(problems(laptop).join(), 'They are in "S (kept)"')
    t.strictSame(await a.tree(), UNTOUCHED)
    checkTree(laptop)
  })
}

t.test(
  'a removed owner is told of work whose commits a snapshot has replaced, and keeps it on leaving',
  async (t) => {
    const { world, a, b } = await team({ b: 'owner' }, { seed: 3 })
    world.partition()
    b.kernel.mkdir('S/empty')
    b.kernel.write('S/blank', '')
    b.kernel.write('S/early', 'unsent')
    for (let count = 0; count < 16; count++) {
      b.kernel.write('S/late', `draft ${count}`)
      await world.time.run(6000)
    }
    await setRole(a, b, 'none')
    await world.heal()
    t.match(problems(b).join(), /your changes to "S\/late" and perhaps other files had been delivered/)
    await leave(b)
    await world.quiet()
    t.strictSame(await b.tree(), {
      ...kept('empty', null),
      ...kept('blank', ''),
      ...kept('early', 'unsent'),
      ...kept('late', 'draft 15'),
    })
  },
)

t.test('a removed member is told which files the others lack, and where leaving puts them', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  b.kernel.write('S/delivered', 'text')
  await world.quiet()
  world.partition()
  b.kernel.write('S/work', 'unsent')
  await setRole(a, b, 'none')
  await world.heal()
  await b.crash()
  t.match(problems(b).join(), /your changes to "S\/work" had been delivered.*still in place/)
  await leave(b)
  await world.quiet()
  t.equal(await b.read('S (kept)/work'), 'unsent')
  t.match(problems(b), { length: 1, 0: /in "S \(kept\)"/ })
})

t.test('so is a removed device', async (t) => {
  const { world, a } = await team({ b: 'editor' })
  const laptop = await addDevice(world, a, 'laptop')
  world.partition()
  for (const path of ['private', 'S/work']) laptop.kernel.write(path, 'unsent')
  await a.call('removeDevice', { device: 'laptop', force: true })
  await world.heal()
  for (const path of ['private', 'S/work']) {
    t.match(problems(laptop).join(), `your changes to "${path}" had been delivered`)
    t.equal(await laptop.read(path), 'unsent')
  }
  t.strictSame(await a.tree(), UNTOUCHED)
})

for (const [role, seed] of [
  ['editor', 1],
  ['owner', 3],
]) {
  t.test(`an ${role} who took the work in good faith signs it again`, async (t) => {
    const { world, a, b, c, v } = await team({ b: 'editor', c: role, v: 'viewer' }, { seed })
    world.partition([b, c, v])
    b.kernel.write('mine', 'moved in')
    b.kernel.write('S/taken', 'moved out')
    b.kernel.mkdir('S/d')
    // For the owner, these make snapshots that replace the commits.
    for (let count = 0; count < 12; count++) {
      b.kernel.write('S/d/work', `draft ${count}`)
      await world.time.run(6000)
    }
    await world.time.finish(b.kernel.rename('mine', 'S/d/mine'))
    await world.time.finish(b.kernel.rename('S/taken', 'taken'))
    c.kernel.write('S/d/own', 'in a folder that b made')
    await world.quiet()
    t.equal(c.replica.log.floor(shareOf(c)).length > 0, role === 'owner')
    const shared = await c.tree()
    await setRole(a, b, 'none')
    world.partition([a, c, v])
    await world.quiet()
    await agree(t, [a, c, v], shared)
    t.equal((await versionsOf(a, 'S/d/work')).length, (await versionsOf(c, 'S/d/work')).length)
    for (const machine of [a, c, v]) {
      t.strictSame(machine.replica.memberLog.cut(shareOf(machine)), [])
      t.strictSame(problems(machine), [])
      await checkFsckIsClean(machine)
    }
  })
}

for (const returns of ['editor', 'viewer']) {
  t.test(`valid work inside refused work is not lost when its author returns as ${returns}`, async (t) => {
    const { world, a, b, c, v } = await team({ b: 'editor', c: 'editor', v: 'viewer' })
    world.partition([b, c, v])
    b.kernel.mkdir('S/d')
    b.kernel.write('S/draft', 'by b')
    await world.quiet()
    c.kernel.mkdir('S/d/e')
    for (const path of ['S/d/e/own', 'S/draft']) c.kernel.write(path, 'by c')
    await world.quiet()
    const whole = await c.tree()
    const [folder, file] = ['S/d', 'S/draft'].map((path) => `S/Recovered ${c.row(path).id.slice(-8)}`)
    const valid = {
      ...UNTOUCHED,
      [folder]: null,
      [`${folder}/e`]: null,
      [`${folder}/e/own`]: 'by c',
      [file]: 'by c',
    }
    await setRole(a, b, 'none')
    await world.meet(a, v)
    for (const machine of [a, v])
      t.strictSame(Object.keys(await machine.tree({ partly: true })).sort(), Object.keys(valid).sort())
    for (const machine of [a, v]) await checkFsckIsClean(machine)
    await setRole(a, c, returns)
    world.partition([a, c, v])
    await world.quiet()
    if (returns === 'editor') await agree(t, [a, c, v], whole)
    else await settled(t, c, [a, v], valid, {})
  })
}
