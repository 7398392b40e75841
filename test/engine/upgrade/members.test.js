/** Format 1 had a member list and no member log. These devices are given lists that differed when they upgraded. */
import t from 'tap'
import { NO_CUT } from '../../../dist/members/entries.js'
import { DOT_BYTES } from '../../../dist/model/version-vector.js'
import { userOf } from '../../sim/sharing.js'
import { Forger } from '../../support/bad-peer.js'
import { addDevice, agree, rolesOn, storeAt, team, UNTOUCHED } from '../../support/team.js'
import { livedInWorld } from './homes.js'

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
  const cut = b.replica.memberLog.cutFor(shareOf(b), (it) => it.name === 'lost')
  for (const machine of [a, lost]) upgradeWith(machine, stale)
  for (const machine of [b, v]) upgradeWith(machine, list, cut)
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

/** Gives `holder` a commit in which `by` set the role of `subject`, as format 1 wrote it. */
function oldChange(holder, by, subject, role, follows) {
  const { log, appender, database } = holder.replica
  const [store, forger] = [shareOf(holder), new Forger(by.replica.identity)]
  const version = forger.version({ name: subject.replica.identity.user.name, role }, { follows })
  const records = [{ type: 'member', user: userOf(subject), version }]
  const commit = forger.commit(store.id, records, { parents: log.heads(store) })
  database.transact(() => appender.append(store, commit, records))
}

const FIRST = '1'.padStart(DOT_BYTES * 2, '0')
const changed = (list, machine, role, revision) => ({
  ...list,
  members: list.members.flatMap((it) =>
    it.id !== userOf(machine) ? it : role ? { ...it, role, revision } : [],
  ),
})

t.test('someone invited by an owner who has yet to upgrade keeps their rights', async (t) => {
  const { world, a, b, e, g } = await team({ b: 'owner', e: 'editor', g: 'editor' })
  world.partition()
  const list = changed(shareOf(a).access, g, 'editor', 1)
  oldChange(e, b, g, 'editor', [])
  g.kernel.write('S/work', 'by the guest')
  upgradeWith(a, changed(list, g))
  for (const machine of [e, g]) upgradeWith(machine, list)
  world.machines = [a, e, g]
  await world.meet(e, g)
  world.partition([a, e, g])
  await world.quiet()
  t.equal(rolesOn(a).g, 'editor')
  await agree(t, [a, e, g], { ...UNTOUCHED, 'S/work': 'by the guest' })
})

for (const [role, signer, outcome] of [
  ['editor', 'b', undefined],
  ['editor', 'm', undefined],
  ['viewer', 'm', undefined],
  ['editor', 'e', 'editor'],
]) {
  t.test(`the old removal of the ${role} m, signed by ${signer}, reaches an upgraded owner`, async (t) => {
    const machines = await team({ b: 'owner', e: 'editor', m: role })
    const { world, a, e, m } = machines
    world.partition([e, m])
    if (role === 'editor') m.kernel.write('S/work', 'delivered')
    await world.quiet()
    world.partition()
    const [stale, expected] = [changed(shareOf(a).access, m, role, 1), await e.tree()]
    oldChange(e, machines[signer], m, 'none', [FIRST])
    const { memberLog, log } = e.replica
    const commits = log
      .knowledge(shareOf(e))
      .filter((it) => log.certificateOf(shareOf(e), it.writer).name === 'm')
    upgradeWith(a, stale)
    upgradeWith(e, outcome ? stale : changed(stale, m, 'none', 2), memberLog.cutAt(shareOf(e), commits, []))
    world.machines = [a, e]
    await world.meet(a, e)
    t.strictSame([rolesOn(a).m, rolesOn(e).m], [outcome, outcome])
    await agree(t, [a, e], expected)
  })
}

t.test('the upgrade of a real home keeps the registers that later old changes are joined to', async (t) => {
  const { a } = await livedInWorld(t)
  await a.start()
  const registers = a.replica.database.table('old member registers')
  const shares = a.replica.stores.all().filter(({ access }) => access.founding)
  const heads = shares.flatMap(({ id, access }) =>
    access.members.map((it) => registers.get(id + it.id)?.heads.length),
  )
  t.ok(heads.length > 1 && heads.every((count) => count > 0))
})
