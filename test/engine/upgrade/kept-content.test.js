import t from 'tap'
import { ROW_LAYOUT } from '../../../dist/tree/row-layout.js'
import { collect, save, versionsOf } from '../../support/moments.js'
import { apart } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'

/** Rewrites a machine's tables as format 1 had them. `plant` adds the records that stood for kept content. */
async function restartInFormat1(machine, plant) {
  const { database, localContent } = machine.replica
  database.transact(() => {
    for (const { store, content } of [...localContent.kept.entries()])
      localContent.kept.release(store, content)
    database.table('upgrades done').delete('kept content')
    plant(machine.replica)
  })
  await machine.world.time.finish(database.durable())
  await machine.crash()
}

t.test('a partial version and a replaced one of an on-demand device keep their chunks', async (t) => {
  const { a } = await apart('ab')
  await a.call('evict', { path: '', force: false })
  await save(a, 'partial', 'only here')
  await save(a, 'deleted', 'in the trash')
  a.kernel.remove('deleted')
  await a.publish()
  const row = a.row('partial')
  const { pack } = ROW_LAYOUT
  t.teardown(() => (ROW_LAYOUT.pack = pack))
  // The last element of a stored row has its named fields.
  ROW_LAYOUT.pack = (it) => (it.partial ? [...pack(it).slice(0, -1), { partial: it.partial }] : pack(it))
  await restartInFormat1(a, ({ rows }) =>
    rows.put({ ...row, holding: { ...row.holding, held: [] }, partial: row.holding.held }),
  )
  await collect(a)
  t.equal(await a.read('partial'), 'only here')
  t.strictSame(await versionsOf(a, 'deleted'), ['in the trash'])
  await t.rejects(a.call('evict', { path: 'partial', force: false }), /no connected device has 1 file/)
})

t.test('a promise to another member still stops the user from leaving with the last copy', async (t) => {
  const { world, a } = await apart('a', (kernel) => [kernel.mkdir('S'), kernel.write('S/f', 'promised')])
  const guest = await world.add('guest')
  await invite(world, a, 'S', guest, 'editor')
  await world.heal()
  await a.call('evict', { path: 'S', force: false })
  const { store, state } = guest.row('S/f')
  const [{ dot, value }] = state.body.heads
  await restartInFormat1(guest, ({ database, stores }) =>
    database.table('promised').put(stores.get(store).id + dot, dot),
  )
  t.ok(guest.replica.localContent.kept.isOwed(store, value.content))
  t.strictSame(guest.replica.database.table('promised').range({ limit: 1 }), [])
  await world.heal()
  await t.rejects(guest.call('leave', { path: 'S', force: false }), /1 file/)
})

t.test('an edit that format 1 hid behind a delete which had not seen it shows again', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'base'))
  a.kernel.remove('f')
  await save(b, 'f', 'edited')
  await world.heal()
  world.partition()
  const row = a.row('f')
  await restartInFormat1(a, ({ rows }) => rows.put({ ...rows.leaveSlot(row), slot: undefined }))
  t.strictSame(await a.tree(), { f: 'edited' })
})
