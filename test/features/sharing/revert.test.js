/** Work by someone who has lost their rights leaves the shared folder, is kept for them, and they are told. */
import t from 'tap'
import { isReverting } from '../../../dist/snapshots/replay.js'
import { checkFsckIsClean, checkTree } from '../../sim/checks.js'
import { collect, versionsOf } from '../../support/moments.js'
import { addDevice, agree, kept, leave, setRole, storeAt, team, UNTOUCHED } from '../../support/team.js'

const shareOf = (machine) => machine.replica.stores.byId(storeAt(machine).id)
const reverts = (machine) => isReverting(machine.replica.database, shareOf(machine).number)
const problems = (machine) => machine.api.status().problems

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
    await setRole(a, b, 'none')
    await world.meet(a, v)
    for (const machine of [a, v]) t.strictSame(await machine.tree(), UNTOUCHED)
    for (const machine of [a, v]) await checkFsckIsClean(machine)
    await setRole(a, c, returns)
    world.partition([a, c, v])
    await world.quiet()
    const own = {
      ...kept('d', null),
      ...kept('d/e', null),
      ...kept('d/e/own', 'by c'),
      ...kept('draft', 'by c'),
    }
    if (returns === 'editor') await agree(t, [a, c, v], whole)
    else await settled(t, c, [a, v], UNTOUCHED, own)
  })
}
