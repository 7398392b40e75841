// Removals that cross, as ordinary clients make them. rights.test.js has those of a modified client.
// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { invite } from '../../sim/sharing.js'
import { World } from '../../sim/world.js'
import { inviteMany } from '../../support/many-members.js'
import {
  addDevice,
  addServer,
  agree,
  leave,
  rolesOn,
  setRole,
  storeAt,
  team,
  UNTOUCHED,
} from '../../support/team.js'

const problemsOn = (machine) => machine.api.status().problems

t.test('a paused founder who removes their remover stays out', async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'editor' })
  await a.call('pause')
  await setRole(b, a, 'none')
  await world.quiet()
  c.kernel.write('S/new', 'not for a')
  await setRole(a, b, 'none')
  await a.call('resume')
  await world.quiet()
  for (const machine of [b, c]) t.strictSame(rolesOn(machine), { b: 'owner', c: 'editor' })
  await agree(t, [b, c], { ...UNTOUCHED, 'S/new': 'not for a' })
  t.strictSame(await a.tree(), UNTOUCHED)
  t.match(problemsOn(a), [/"S" has split.*side of user of a \(on a\)/])
  t.match(await a.call('wait', { timeoutSeconds: 10 }), { inStep: { length: 0 } })
})

for (const role of ['none', 'viewer']) {
  t.test(`owners who make each other ${role} at once split, lose no file, and can join again`, async (t) => {
    const { world, a, b, c, d } = await team({ b: 'owner', c: 'editor', d: 'editor' })
    world.partition([a, c], [b, d])
    await setRole(a, b, role)
    await setRole(b, a, role)
    for (const machine of [a, b]) machine.kernel.write(`S/by ${machine.name}`, machine.name)
    await world.quiet()
    await world.heal()
    for (const machine of [c, d]) machine.kernel.write(`S/by ${machine.name}`, machine.name)
    await world.quiet()
    await agree(t, [a, c], { ...UNTOUCHED, 'S/by a': 'a', 'S/by c': 'c' })
    await agree(t, [b, d], { ...UNTOUCHED, 'S/by b': 'b', 'S/by d': 'd' })
    for (const machine of [a, c])
      t.match(problemsOn(machine), [/has split.*side of user of a \(on a\).*bbfs leave/])
    for (const machine of [b, d]) t.match(problemsOn(machine), [/has split.*side of user of b \(on b\)/])

    t.strictSame((await c.call('wait', { timeoutSeconds: 10 })).inStep, ['a'])

    await leave(d)
    await world.quiet()
    await invite(world, a, 'S', d, 'editor')
    await world.quiet()
    t.equal(await d.read('S/by a'), 'a')
    t.equal(storeAt(d).version, storeAt(a).version)
  })
}

for (const isHasty of [false, true]) {
  t.test(
    `an owner alone on their side leaves and joins the other${isHasty ? ', after trying to join first' : ''}`,
    async (t) => {
      const { world, a, b, c } = await team({ b: 'owner', c: 'editor' })
      const laptop = await addDevice(world, b, 'laptop')
      world.partition([a, c], [b, laptop])
      await setRole(a, b, 'none')
      await setRole(b, a, 'none')
      for (const machine of [a, b]) machine.kernel.write('S/file', `by ${machine.name}`)
      await world.quiet()
      await world.heal()
      const { code } = await a.call('share', { path: 'S', role: 'owner' })
      if (isHasty) {
        await t.rejects(b.call('join', { code }), /has split.*use this invitation again/)
        await world.heal()
        t.match(c.api.status().waiting, [/is on the other side of a split/])
      }
      await t.rejects(leave(b), /has split.*--force/)
      world.partition([a, b, c])
      laptop.kernel.write('S/unsent', 'by laptop')
      await b.call('leave', { path: 'S', force: true })
      await b.call('join', { code })
      await world.quiet()
      await world.heal()
      c.kernel.write('S/file', 'together')
      await world.quiet()
      for (const machine of [a, b, c, laptop]) {
        t.equal(await machine.read('S/file'), 'together', machine.name)
        t.strictSame(rolesOn(machine), { a: 'owner', b: 'owner', c: 'editor' })
        t.notMatch(problemsOn(machine).join(), /split|disagree/)
      }
      const tree = await b.tree()
      t.ok(
        ['by b', 'by laptop'].every((text) => Object.values(tree).includes(text)),
        'their work is kept',
      )
      await agree(t, [b, laptop], tree)
    },
  )
}

t.test('a Team Server follows its user to the other side of a split', async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'editor' })
  const server = await addServer(world, b)
  world.partition([a, c], [b, server])
  await setRole(a, b, 'none')
  await setRole(b, a, 'none')
  await world.quiet()
  await world.heal()
  await b.call('leave', { path: 'S', force: true })
  await world.quiet()
  await invite(world, a, 'S', b, 'editor')
  await world.heal()
  world.partition()
  c.kernel.write('S/file', 'through the server')
  await world.meet(c, server)
  await world.meet(b, server)
  t.equal(await b.read('S/file'), 'through the server')
})

t.test('the last owner of one side who leaves hands it to a member on that side', async (t) => {
  const { world, a, b, d } = await team({ b: 'owner', d: 'editor' })
  world.partition([b, d])
  await setRole(a, b, 'none')
  await setRole(b, a, 'none')
  await world.quiet()
  await world.heal()
  await b.call('leave', { path: 'S', force: true })
  await world.quiet()
  t.strictSame(rolesOn(d), { d: 'owner' })
})

t.test('two owners with no other member both learn of their split', async (t) => {
  const { world, a, b } = await team({ b: 'owner' })
  world.partition()
  await setRole(a, b, 'none')
  await setRole(b, a, 'none')
  await world.heal()
  for (const machine of [a, b]) t.match(problemsOn(machine), [/has split/])
  await leave(b)
  await world.quiet()
  t.strictSame([await b.tree(), problemsOn(b)], [UNTOUCHED, []])
  await invite(world, a, 'S', b, 'owner', 'again')
  await world.quiet()
  t.equal(await b.read('again/file'), 'first')
  t.strictSame([...problemsOn(a), ...problemsOn(b)], [])
})

t.test('someone invited by an owner who had just been removed is told, and keeps their files', async (t) => {
  const { world, a, b } = await team({ b: 'owner' })
  const guest = await world.add('guest')
  world.partition([b, guest])
  await setRole(a, b, 'none')
  await invite(world, b, 'S', guest, 'editor')
  guest.kernel.write('S/mine', 'mine')
  await world.heal()
  t.match(problemsOn(guest), [/no longer a member/])
  t.equal(await guest.read('S/mine'), 'mine')
  t.strictSame([await a.tree(), rolesOn(a)], [UNTOUCHED, { a: 'owner' }])
})

t.test('a new member shows their own invitation to a member who has not heard of it', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const guest = await world.add('guest')
  world.partition([a, guest])
  await invite(world, a, 'S', guest, 'editor')
  guest.kernel.write('S/new', 'new')
  await world.meet(b, guest)
  t.equal(await b.read('S/new'), 'new')
})

t.test('commits that become valid again arrive after those that follow them, and all agree', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'editor' })
  world.partition([b, c])
  await setRole(a, b, 'none')
  b.kernel.write('S/late', 'late')
  await world.quiet()
  c.kernel.write('S/later', 'later')
  await world.meet(a, c)
  await invite(world, a, 'S', b, 'editor')
  await world.heal()
  await agree(t, [a, b, c], { ...UNTOUCHED, 'S/late': 'late', 'S/later': 'later' })
})

t.test('a removed device is told, though its remover has no other peer', async (t) => {
  const world = await World.linked(1, ['a', 'lost'])
  const [a, lost] = world.machines
  world.partition()
  await a.call('removeDevice', { device: 'lost' })
  await world.heal()
  t.match(problemsOn(lost), [/was removed/])
})

t.test('a device that a removed sibling removed syncs again, also in shares', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const [lost, laptop] = [await addDevice(world, a, 'lost'), await addDevice(world, a, 'laptop')]
  world.partition([lost, laptop, b])
  await lost.call('removeDevice', { device: 'laptop' })
  await world.quiet()
  t.match(problemsOn(laptop), [/was removed/])
  world.partition()
  await a.call('removeDevice', { device: 'lost' })
  await world.heal()
  laptop.kernel.write('S/file', 'after')
  await world.quiet()
  t.strictSame(problemsOn(laptop), [])
  await agree(t, [a, b, laptop], { S: null, 'S/file': 'after' })
})

t.test('the recovery key undoes what a stolen device removed', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const stolen = await addDevice(world, a, 'stolen')
  await addServer(world, a)
  const { key: replaced } = await a.call('makeRecoveryKey')
  const { key } = await a.call('makeRecoveryKey')
  await world.quiet()
  await stolen.call('removeDevice', { device: 'a' })
  await world.quiet()
  await t.rejects(a.call('removeDevice', { device: 'stolen' }), /This device was removed.*--key/)
  await t.rejects(a.call('removeDevice', { device: 'stolen', key: replaced }), /has been replaced/)
  await a.call('removeDevice', { device: 'stolen', key })
  await world.quiet()
  a.kernel.write('S/file', 'after')
  await world.quiet()
  t.strictSame(problemsOn(a), [])
  await agree(t, [a, b], { S: null, 'S/file': 'after' })
  t.equal(await stolen.read('S/file'), 'first')
})

t.test('the recovery key wins back a server that took the side of a stolen device', async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const stolen = await addDevice(world, a, 'stolen')
  const server = await addServer(world, a)
  const { key } = await a.call('makeRecoveryKey')
  await world.quiet()
  world.partition([stolen, server, b])
  await stolen.call('removeDevice', { device: 'a' })
  await a.call('removeDevice', { device: 'stolen', force: true })
  await world.quiet()
  await world.heal()
  t.match(problemsOn(a), [/each removed the other.*remove stolen --key/])
  await a.call('removeDevice', { device: 'stolen', key })
  await world.quiet()
  a.kernel.write('S/file', 'after')
  await world.quiet()
  await agree(t, [a, b], { S: null, 'S/file': 'after' })
  t.strictSame((await server.call('wait', { timeoutSeconds: 10 })).inStep.sort(), ['a', 'b'])
  t.strictSame(server.api.users()[0].devices, ['a'])
  t.strictSame([a, b, server].flatMap(problemsOn), [])
  t.equal(await stolen.read('S/file'), 'first')
})

t.test('when the last two owners leave at once, a member who stays becomes the owner', async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'viewer' })
  world.partition()
  for (const machine of [a, b]) await machine.call('leave', { path: 'S', force: true })
  await world.heal()
  t.strictSame(rolesOn(c), { c: 'owner' })
  for (const machine of [a, b]) t.equal(machine.replica.stores.all().length, 1)
})

t.test('a snapshot does not grow with the members who were invited one at a time', async (t) => {
  const [few, many] = [await inviteMany(3), await inviteMany(40)]
  t.strictSame([many.members, many.newcomerReads], [40, 'last'])
  t.ok(many.newcomerTookSnapshot)
  t.ok(many.headerBytes <= few.headerBytes + 8, `${few.headerBytes} and ${many.headerBytes} bytes`)
})
