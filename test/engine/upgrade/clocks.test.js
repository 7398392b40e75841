// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { collect, DAY, versionsOf } from '../../support/moments.js'
import { livedInWorld } from './homes.js'

const CLOCKS = { '60 days ahead': 60 * DAY, 'in 1970': -Date.UTC(2030, 0, 1) }

for (const [name, skewMs] of Object.entries(CLOCKS)) {
  t.test(`a home of 0.1.0 that is first opened ${name} keeps its history for 30 days`, async (t) => {
    const { world, a } = await livedInWorld(t)
    a.skewMs = skewMs
    await a.start()
    await collect(a)
    const at = Date.parse((await a.call('history', { path: 'notes' })).at(-1).time)
    await a.call('restore', { path: 'notes', at })
    t.equal(await a.read('notes'), 'notes 1')
    await t.rejects(a.call('restore', { path: '', at: at - 40 * DAY }), /has expired/)

    a.skewMs = 0
    await a.crash()
    await world.time.run(28 * DAY)
    t.strictSame(await versionsOf(a, 'notes'), ['notes 1', 'notes 3', 'notes 2', 'notes 1'])
    t.equal((await a.call('trash')).length, 4)
    await world.time.run(3 * DAY)
    t.strictSame(await versionsOf(a, 'notes'), ['notes 1'])
    t.strictSame(await a.call('trash'), [])
  })
}
