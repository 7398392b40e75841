/** Format 1 erased a store that held refused commits. These homes are given the flags that it stored meanwhile. */
import t from 'tap'
import { storeKey } from '../../../dist/log/keys.js'
import { storeLayout } from '../../../dist/log/stores.js'
import { agree, kept, setRole, storeAt, team, UNTOUCHED } from '../../support/team.js'

const shareOf = (machine) => machine.replica.stores.byId(storeAt(machine).id)

async function restartWith(machine, flags) {
  const { database } = machine.replica
  const store = storeLayout.unpack({ ...storeLayout.pack(shareOf(machine)), ...flags })
  database.transact(() => database.table('stores').put(storeKey(store.number), store))
  await machine.crash()
}

t.test('a store that was half erased is fetched anew, with its choices', async (t) => {
  const { world, a, v } = await team({ v: 'viewer' })
  world.partition()
  const { number } = shareOf(v)
  const marks = [{ id: v.row('S/file').id, presence: 'on-demand' }]
  v.replica.database.transact(() => v.replica.rows.clearSome(number, 1))
  await restartWith(v, { clearing: 'refetch', refetching: true, marks })
  t.strictSame(await v.tree(), { S: null })
  await world.heal()
  await agree(t, [a, v], UNTOUCHED)
  t.equal(v.row('S/file').presence, 'on-demand')
})

t.test('a store that was being fetched anew is read-only until it has caught up', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  await restartWith(b, { refetching: true })
  t.throws(() => b.kernel.write('S/early', 'text'), { code: 'EROFS' })
  await world.heal()
  b.kernel.write('S/later', 'text')
  await world.quiet()
  await agree(t, [a, b], { ...UNTOUCHED, 'S/later': 'text' })
})

t.test('a commit that was signed without the right to is taken back', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  world.partition()
  b.kernel.write('S/work', 'unsent')
  await world.quiet()
  const own = [...b.replica.log.newestFirst(shareOf(b))].filter(
    ({ author }) => author === b.replica.identity.device,
  )
  await setRole(a, b, 'viewer')
  await restartWith(b, { forbidden: own.at(-1).id })
  await world.heal()
  t.strictSame(await b.tree(), { ...UNTOUCHED, ...kept('work', 'unsent') })
  t.equal(storeAt(b).version, storeAt(a).version)
})
