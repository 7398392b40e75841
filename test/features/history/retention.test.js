// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { seededBytes } from '../../support/seeded.js'
import { apart, converges, holdDownloads } from '../../sim/scene.js'
import { CALL } from '../../sim/world.js'
import { collect, contentBytes, DAY, HOUR, MINUTE, save, versionsOf } from '../../support/moments.js'

t.test(
  'a file saved every second keeps few versions, the newest and the one before among them',
  async (t) => {
    const { world, a } = await apart('a', (kernel) => kernel.write('f', 'before'))
    for (let second = 0; second < 600; second++)
      await save(a, 'f', `${second} ${seededBytes(1e4).toString('hex')}`)
    await world.time.run(5 * MINUTE)
    const versions = await versionsOf(a, 'f')
    t.ok(versions.length < 40, `${versions.length} versions`)
    t.strictSame(
      versions.slice(0, 20).map((text) => parseInt(text)),
      Array.from({ length: 20 }, (_, index) => 599 - index),
    )
    t.equal(versions.at(-1), 'before')
    t.ok(contentBytes(a) < 1.5e6, `${contentBytes(a)} bytes of 12 MB`)
  },
)

t.test("a day's finished work outlives a burst of saves later that day", async (t) => {
  const { world, a } = await apart('a', (kernel) => kernel.write('f', 'draft'))
  await save(a, 'f', 'finished')
  await world.time.run(8 * HOUR)
  for (let second = 0; second < 40; second++) await save(a, 'f', `junk ${second}`)
  await world.time.run(3 * DAY)
  t.ok((await versionsOf(a, 'f')).includes('finished'))
})

t.test('history and trash last 30 days, and then their space comes back unasked', async (t) => {
  const { world, a } = await apart('a', (kernel) =>
    ['f', 'g'].map((it) => kernel.write(it, seededBytes(1e6))),
  )
  await save(a, 'f', 'current')
  a.kernel.remove('g')
  await world.time.run(29 * DAY)
  t.equal((await a.call('history', { path: 'f' })).length, 2)
  t.match(await a.call('trash'), [{ path: 'g' }])
  t.ok(contentBytes(a) > 2e6)
  await a.crash()
  await world.time.run(2 * DAY)
  t.strictSame(await versionsOf(a, 'f'), ['current'])
  t.strictSame(await a.call('trash'), [])
  t.ok(contentBytes(a) < 1000)
  await t.rejects(a.call('restore', { path: 'g' }), /not in the trash/)
})

t.test('after history-days is lowered, versions expire by the new setting', async (t) => {
  const { world, a } = await apart('a', (kernel) => kernel.write('f', 'old'))
  await save(a, 'f', 'new')
  await world.time.run(2 * MINUTE)
  await a.call('config', { key: 'history-days', value: '0.01' })
  t.strictSame(await versionsOf(a, 'f'), ['new', 'old'])
  await world.time.run(HOUR / 2)
  t.strictSame(await versionsOf(a, 'f'), ['new'])
})

t.test('a deleted file that is still open can be read after its history has expired', async (t) => {
  const data = seededBytes(1e6)
  const { a } = await apart('a', (kernel) => kernel.write('f', data))
  const { handle } = a.kernel.open('f', constants.O_RDONLY)
  a.kernel.remove('f')
  await a.call('config', { key: 'history-days', value: '0' })
  t.ok(data.equals(await a.kernel.fs.read(handle, 0, data.length)))
})

t.test('collecting garbage beside writes, downloads and restores takes nothing that is needed', async (t) => {
  const { world, a, b } = await apart('ab')
  await world.heal()
  await b.call('config', { key: 'download-limit', value: '1MB' })
  let running = true
  const collecting = [a, b].map(async ({ api, clock }) => {
    while (running) {
      await api.config({ key: 'history-days', value: '0.0001' }, CALL)
      await new Promise((resolve) => clock.after(100, resolve))
    }
  })
  const pool = Array.from({ length: 5 }, () => seededBytes(4e5))
  const expected = {}
  for (let round = 0; round < 24; round++) {
    const [machine, name] = [round % 2 ? a : b, `f${round % 4}`]
    const data = Buffer.concat([pool[round % 5], seededBytes(1e5)])
    expected[name] = data.toString('latin1')
    await save(machine, name, data)
    machine.kernel.remove(name)
    await machine.call('restore', { path: name })
  }
  running = false
  await world.time.finish(Promise.all(collecting))
  await world.meet(a, b)
  for (const machine of [a, b]) {
    await collect(machine)
    for (const [name, text] of Object.entries(expected)) t.ok((await machine.read(name)) === text, name)
    t.strictSame(machine.faults, [])
  }
})

t.test(
  'a late edit meets the branch that expired from the trash, and the user ends that branch',
  async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'first'))
    b.kernel.write('f', 'edited while away')
    await save(a, 'f', 'deleted long ago')
    a.kernel.remove('f')
    await world.time.run(32 * DAY)
    await collect(a)
    await world.heal()
    for (const { api } of [a, b]) t.strictSame(api.status().unavailable, ['f'])
    for (const machine of [a, b]) t.equal(await machine.read('f'), 'edited while away')
    const { version } = a.api.conflicts()[0].branches.find(({ device }) => device === 'b')
    await a.call('resolve', { path: 'f', keep: version })
    await converges(t, world, { f: 'edited while away' })
    t.strictSame(a.api.status().unavailable, [])
  },
)

t.test(
  'a late move brings back an expired file, which is listed as unavailable if nobody has it',
  async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => ['had', 'missed'].map((it) => kernel.write(it, it)))
    await save(a, 'missed', seededBytes(1e6))
    for (const name of ['had', 'missed']) {
      a.kernel.remove(name)
      await world.time.finish(b.kernel.rename(name, `${name} moved`))
    }
    await world.time.run(32 * DAY)
    await world.heal()
    await world.time.run(HOUR)
    for (const { api } of [a, b]) t.strictSame(api.status().unavailable, ['missed moved'])
    t.match(await a.call('pathStatus', { path: 'missed moved' }), { unavailable: true, deleted: false })
    t.equal(await b.read('missed moved'), 'missed', 'the older version stays readable where it is')
    a.kernel.remove('missed moved')
    await converges(t, world, { 'had moved': 'had' })
    t.strictSame(b.api.status().unavailable, [])
  },
)

t.test('a file whose only holder is offline is not listed as unavailable', async (t) => {
  const { world, a, b } = await apart('ab')
  holdDownloads(b)
  await world.heal()
  await save(a, 'f', seededBytes(1e6))
  await world.quiet()
  await world.meet(b)
  await b.crash()
  await world.meet(b)
  t.match(b.api.status(), { waiting: [/only on a/] })
  t.strictSame(b.api.status().unavailable, [])
})
