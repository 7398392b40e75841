import t from 'tap'
import { storeKey } from '../../../dist/log/keys.js'
import { sha256 } from '../../../dist/model/ids.js'
import { versionsOf } from '../../support/moments.js'
import { livedInWorld } from './homes.js'

t.test('a snapshot of 0.1.0 is passed on, and the gap that one left is still filled', async (t) => {
  const { world, a } = await livedInWorld(t)
  await a.start()
  const c = await world.add('c')
  world.partition([a, c])
  const { snapshots } = c.device.sync.exchange
  const formats = []
  const take = snapshots.take.bind(snapshots)
  snapshots.take = (peer, store, signed) => (formats.push(signed.header[0]), take(peer, store, signed))
  await world.link(a, c)
  await world.quiet()
  t.ok(formats.includes(2))
  const versions = await versionsOf(a, 'notes')
  t.strictSame(await versionsOf(c, 'notes'), versions)

  // This puts the device as 0.1.0 left one that had taken the snapshot without its history pages.
  world.partition()
  const { database, history, stores } = c.replica
  const [row, now] = [c.row('notes'), c.clock.now()]
  database.transact(() => {
    for (const record of history.records(row, 'body')) history.forget(row.store, record)
    const gap = { writers: [], since: now, latest: now, wanted: false }
    database.table('history gaps').put(storeKey(stores.root.log) + sha256(), gap)
  })
  await world.time.finish(database.durable())
  await c.crash()
  t.match(await c.call('history', { path: 'notes' }), { length: 1, 0: { olderUnlisted: true } })
  t.strictSame(c.replica.database.table('history gaps').range({ limit: 1 }), [])
  world.partition([a, c])
  await world.quiet()
  t.strictSame(await versionsOf(c, 'notes'), versions)
})
