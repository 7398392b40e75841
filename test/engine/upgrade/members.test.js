/** Format 1 had a member list and no member log. These devices are given lists that differed when they upgraded. */
import t from 'tap'
import { NO_CUT } from '../../../dist/members/entries.js'
import { addDevice, agree, storeAt, team, UNTOUCHED } from '../../support/team.js'

const shareOf = (machine) => machine.replica.stores.byId(storeAt(machine).id)

function upgradeWith(machine, list, cut = NO_CUT) {
  const { database, memberLog } = machine.replica
  const store = shareOf(machine)
  database.transact(() => {
    memberLog.discard(store)
    memberLog.startFrom(store, list, cut)
    memberLog.openFromPrior(store)
  })
}

t.test('a device that was removed after the owner had upgraded is out, and its work stays', async (t) => {
  const { world, a, b, v } = await team({ b: 'editor', v: 'viewer' })
  const lost = await addDevice(world, b, 'lost')
  lost.kernel.write('S/work', 'delivered')
  await world.quiet()
  world.partition()
  const { certificate, device, user } = lost.replica.identity
  const stale = shareOf(a).access
  const list = { ...stale, revocations: [{ user: user.id, device, spared: [] }] }
  const commits = b.replica.memberLog.commitsBy(shareOf(b), (it) => it.name === 'lost')
  for (const machine of [a, lost]) upgradeWith(machine, stale)
  for (const machine of [b, v]) upgradeWith(machine, list, { ...NO_CUT, commits })
  await b.call('removeDevice', { device: 'lost' })
  const expected = { ...UNTOUCHED, 'S/work': 'delivered' }

  world.partition([a, v])
  await world.quiet()
  t.ok(v.replica.memberLog.of(shareOf(v)).isOpen)
  t.strictSame(await v.tree(), expected, 'a viewer reverts nothing meanwhile')

  await world.heal()
  t.equal(a.replica.stores.roleOf(shareOf(a), certificate), undefined, 'the owner learns of the removal')
  a.kernel.write('S/new', 'not for the lost device')
  await world.quiet()
  await agree(t, [a, b, v], { ...expected, 'S/new': 'not for the lost device' })
  t.strictSame(await lost.tree(), expected)
})
