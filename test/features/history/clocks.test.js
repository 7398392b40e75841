// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { apart } from '../../sim/scene.js'
import { World } from '../../sim/world.js'
import { collect, DAY, HOUR, MINUTE, moment, save, versionsOf } from '../../support/moments.js'

const TO_1970 = -Date.UTC(2030, 0, 1)

/** Sets a running machine's wall clock to the true time plus `skewMs`. */
function setClock(machine, skewMs) {
  machine.clock.now = machine.world.time.clock(skewMs).now
  machine.skewMs = skewMs
}

async function restart(machine, skewMs) {
  machine.skewMs = skewMs
  await machine.crash()
  await collect(machine)
}

/** `writer` replaces one file and deletes another. Returns the true time just before. */
async function change({ world, a }, writer = a) {
  await world.heal()
  const at = await moment(a)
  await save(writer, 'f', 'new')
  writer.kernel.remove('gone')
  await world.quiet()
  return at
}

const prepare = (kernel) => ['f', 'gone'].map((name) => kernel.write(name, 'old'))

async function holds(t, machine, versions, trash) {
  await collect(machine)
  t.strictSame(await versionsOf(machine, 'f'), versions, `history on ${machine.name}`)
  t.equal((await machine.call('trash')).length, trash, `trash on ${machine.name}`)
}

const MISHAPS = {
  'a start 60 days ahead': (a) => restart(a, 60 * DAY),
  'a jump of 60 days while running': (a) => setClock(a, 60 * DAY),
  'a start in 1970': (a) => restart(a, TO_1970),
  async 'a clock that goes ahead and back forty times'(a) {
    for (let round = 0; round < 80; round++) {
      await restart(a, round % 2 ? 0 : 60 * DAY)
      await a.world.time.run(2 * MINUTE)
    }
  },
  async 'forty starts in 1970 that are corrected'(a) {
    for (let round = 0; round < 40; round++) {
      await restart(a, TO_1970 - a.world.time.now)
      await a.world.time.run(2 * MINUTE)
      setClock(a, 0)
      await collect(a)
    }
  },
}
for (const [name, mishap] of Object.entries(MISHAPS)) {
  t.test(`history and trash outlast ${name}, and still expire`, async (t) => {
    const scene = await apart('a', prepare)
    const { world, a } = scene
    const at = await change(scene)
    await mishap(a)
    await world.time.run(28 * DAY)
    await holds(t, a, ['new', 'old'], 1)
    await a.call('restore', { path: 'f', at })
    t.equal(await a.read('f'), 'old')
    await world.time.run(31 * DAY)
    await holds(t, a, ['old'], 0)
    await restart(a, 0)
    await t.rejects(a.call('restore', { path: '', at }), /has expired/)
  })
}

t.test('a device that runs for minutes each day expires things by the calendar', async (t) => {
  const scene = await apart('a', prepare)
  const { world, a } = scene
  await change(scene)
  for (let day = 1; day <= 31; day++) {
    a.kill()
    await world.time.run(DAY)
    await a.start()
    await world.time.run(2 * MINUTE)
    if (day === 29) await holds(t, a, ['new', 'old'], 1)
  }
  await holds(t, a, ['new'], 0)
})

for (const [name, skewMs] of Object.entries({ '60 days ahead': 60 * DAY, 'in 1970': TO_1970 })) {
  t.test(`what a peer does ${name} lasts 30 days everywhere, and bars no later restore`, async (t) => {
    const scene = await apart('ab', prepare)
    const { world, a, b } = scene
    setClock(b, skewMs)
    await change(scene, b)
    world.partition()
    setClock(b, 0)
    await world.time.run(28 * DAY)
    for (const machine of [a, b]) await holds(t, machine, ['new', 'old'], 1)
    await save(a, 'other', 'good')
    const at = await moment(a)
    await save(a, 'other', 'bad')
    await world.time.run(3 * DAY)
    for (const machine of [a, b]) await holds(t, machine, ['new'], 0)
    await a.call('restore', { path: '', at })
    t.strictSame(await a.tree(), { f: 'new', other: 'good' })
  })
}

t.test('a Team Server that starts 60 days ahead still serves history and trash', async (t) => {
  const { world, a, b } = await apart('ab', prepare)
  const server = await world.add('server', 0, { server: true })
  world.partition([a, server])
  await server.call('join', await a.call('enroll'))
  await world.heal()
  world.partition([a, server])
  await save(a, 'f', 'missed by b')
  await save(a, 'gone', 'missed by b too')
  await world.quiet()
  await save(a, 'f', 'new')
  a.kernel.remove('gone')
  await world.quiet()
  await restart(server, 60 * DAY)
  world.partition([b, server])
  await world.quiet()
  await holds(t, b, ['new', 'missed by b', 'old'], 1)
  await b.call('restore', { path: 'gone' })
  t.equal(await b.read('gone'), 'missed by b too')
})

t.test('a change that is dated in the future counts from its arrival', async (t) => {
  const scene = await apart('ab', prepare)
  const { a, b } = scene
  setClock(b, 60 * DAY)
  await save(b, 'made', 'by b')
  const before = await change(scene, b)
  const after = await moment(a)
  t.match(await a.call('restore', { path: '', at: after }), { restored: 0, deleted: 0 })
  await a.call('restore', { path: '', at: before })
  t.strictSame(await a.tree(), { f: 'old', gone: 'old', made: 'by b' })
  await t.rejects(a.call('restore', { path: '', at: after + 90 * DAY }), /in the future/)
})

t.test('versions from a clock in 1970 are thinned no sooner than others', async (t) => {
  const counts = []
  for (const skewMs of [0, TO_1970]) {
    const { world, a, b } = await apart('ab', prepare)
    setClock(b, skewMs)
    await world.heal()
    for (let index = 0; index < 30; index++) {
      await save(b, 'f', `${index}`)
      await world.time.run(HOUR / 2)
    }
    counts.push((await a.call('history', { path: 'f' })).length)
  }
  t.equal(counts[1], counts[0])
})

/** `a` has made a snapshot over sixteen versions of `f`, and `c` has started from it. */
async function fromSnapshot(skewMs, idleMs) {
  const world = new World(1)
  world.snapshotEvery = 10
  const a = await world.add('a', skewMs)
  await save(a, 'f', 'first')
  const early = await moment(a)
  for (let index = 0; index < 15; index++) await save(a, 'f', `${index}`)
  await world.time.run(idleMs)
  for (let index = 0; index < 12; index++) {
    a.device.fs.setAttributes(a.kernel.nodeOf('f'), { mtime: 'now' })
    await a.publish()
    await world.quiet()
  }
  setClock(a, 0)
  const c = await world.add('c')
  world.partition([a, c])
  await world.link(a, c)
  await world.meet(a, c)
  return { world, a, c, early }
}

t.test('a snapshot that is dated in the future bars no restore of what came after it', async (t) => {
  const { c } = await fromSnapshot(60 * DAY, MINUTE)
  t.ok(c.replica.unlisted.any)
  const at = await moment(c)
  await save(c, 'f', 'bad')
  await c.call('restore', { path: '', at })
  t.equal(await c.read('f'), '14')
})

t.test('a new device refuses a time that had expired before its snapshot was made', async (t) => {
  const { c, early } = await fromSnapshot(0, 40 * DAY)
  await t.rejects(c.call('restore', { path: '', at: early }), /has expired/)
})
