import t from 'tap'
import { offlineMaintenance } from '../../../dist/app/daemon/offline.js'
import { encodeChanges } from '../../../dist/db/changes.js'
import { openStorage, rescueDatabase } from '../../../dist/engine/open-storage.js'
import { apart } from '../../sim/scene.js'
import { CALL } from '../../sim/world.js'
import { batchesWith, damageOn, withRealDisk } from '../../support/damage.js'
import { testEnvironment } from '../../support/rig.js'

const FILES = { '.bbfsignore': 'private\n', folder: null, 'folder/synced': 'on both', other: 'untouched' }

/** Returns with `a` stopped, and all its changes in its database. */
async function scene() {
  const made = await apart('ab', (kernel) => {
    for (const [path, text] of Object.entries(FILES))
      if (text === null) kernel.mkdir(path)
      else kernel.write(path, text)
  })
  const { a, world } = made
  a.kernel.write('private', 'only here')
  await world.time.run(5000)
  const keyOf = (path) =>
    a.disk.entries.keysArray().find((key) => key.startsWith('objects\0') && key.endsWith(a.row(path).id))
  const keys = { synced: keyOf('folder/synced'), private: keyOf('private') }
  const { hash } = a.row('folder/synced').shown.body.content
  a.kill()
  return { ...made, keys, hash: Buffer.from(hash, 'hex').toString('latin1') }
}

async function repairOffline({ disk }) {
  const env = testEnvironment()
  const storage = openStorage(disk, env)
  const result = await offlineMaintenance(storage, env).fsck(true, CALL)
  await storage.close()
  return result
}

t.test('status and fsck tell of a record that was mended', async (t) => {
  const { a, keys } = await scene()
  a.disk.flipBit(keys.private, 8 * 12)
  await a.start()
  t.strictSame(await a.tree(), { ...FILES, private: 'only here' })
  t.match(a.api.status().problems, [/database was damaged, and has been mended/])
  t.match(await a.call('fsck', { repair: false }), {
    damage: { length: 0 },
    repaired: [{ problem: /"objects"/ }],
  })
  t.strictSame(a.api.status().problems, [])
})

t.test('without the database and a batch of the copy, synced files come back from the log', async (t) => {
  const { world, a, b, keys } = await scene()
  for (const batch of batchesWith(a.disk, keys.private)) batch.fill(0)
  a.disk.entries.clear()
  t.notOk(rescueDatabase(a.disk.attach(), false, () => {}))
  t.match(await withRealDisk(a, repairOffline(a)), { causes: ['lost'] })
  await a.start()
  await world.heal()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), FILES)
})

t.test('records that the copy has lost too come back from the log, and the rest is named', async (t) => {
  const { world, a, b, keys } = await scene()
  for (const batch of batchesWith(a.disk, ...Object.values(keys))) batch.fill(0)
  for (const key of Object.values(keys)) a.disk.entries.delete(key)
  t.notOk(rescueDatabase(a.disk.attach(), true, () => {}))
  t.match(await withRealDisk(a, repairOffline(a)), {
    damage: {
      0: { path: 'private', problem: 'its record is lost' },
      1: { problem: /lost-records/ },
      length: 2,
    },
    causes: ['lost'],
  })
  await a.start()
  t.strictSame(await a.tree(), FILES)
  t.match(a.api.status().problems, [/lost-records/])
  await world.heal()
  t.strictSame(await b.tree(), FILES)
  t.equal(a.api.status().stores[0].version, b.api.status().stores[0].version)
})

t.test('no snapshot is signed while damage hides an object', async (t) => {
  const { world, a, keys } = await scene()
  a.disk.entries.delete(keys.synced)
  await a.start()
  const make = () => world.time.finish(a.device.snapshots.replace(a.replica.stores.root))
  await t.rejects(make(), /do not add up/)
  t.strictSame(await damageOn(a, true), [])
  await a.crash()
  await t.resolves(make())
})

t.test('a hash that was damaged before it got its checksum is mended from the log', async (t) => {
  const { world, a, b, keys, hash } = await scene()
  const right = Buffer.from(hash, 'latin1').toString('hex')
  const wrong = right.replace(/^./, (digit) => (digit === '0' ? '1' : '0'))
  const value = a.disk.entries.get(keys.synced).subarray(0, -4).toString('latin1').replace(right, wrong)
  const storage = openStorage(a.disk, testEnvironment())
  storage.integrity.writeSync(encodeChanges([{ key: keys.synced, value: Buffer.from(value, 'latin1') }]))
  await withRealDisk(a, storage.close())
  await a.start()
  await t.rejects(a.read('folder/synced'), { code: 'EIO' })
  const { damage, repaired } = await a.call('fsck', { repair: true })
  t.strictSame([damage, repaired], [[], [{ path: 'folder/synced', problem: 'its content is damaged' }]])
  t.equal(await a.read('folder/synced'), 'on both')
  await a.call('share', { path: 'folder', role: 'editor' })
  await world.heal()
  t.strictSame([await b.tree(), a.api.status().problems], [FILES, []])
})

t.test('a file is not called repaired until it reads', async (t) => {
  const { world, a, hash } = await scene()
  await a.start()
  a.replica.database.transact(() => a.replica.database.table('content.chunks').delete(hash))
  const damage = [{ path: 'folder/synced', problem: 'its content is damaged' }]
  const result = await a.call('fsck', { repair: true })
  t.strictSame([result.damage, result.repaired], [damage, []])
  t.strictSame(await damageOn(a), damage)
  await world.heal()
  t.strictSame([await damageOn(a), await a.read('folder/synced')], [[], 'on both'])
})
