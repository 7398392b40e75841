import t from 'tap'
import { ROOT } from '../../../dist/model/ids.js'
import { emigrantPlace } from '../../../dist/model/places.js'
import { invite, userOf } from '../../sim/sharing.js'
import { learnsNothing, SimulatedBadPeer } from '../../support/bad-peer.js'
import { addDevice, agree, rolesOn, setRole, storeAt, team } from '../../support/team.js'

const UNTOUCHED = { S: null, 'S/file': 'first' }
const placeAt = (name, more) => ({ parent: ROOT, name, moves: 0, born: false, ...more })
const contentOf = (machine, path) => machine.row(path).shown.body.content

async function readsNothing(t, bad, machine, store, path) {
  const file = { id: machine.row(path).id, content: contentOf(machine, path), name: path.split('/').at(-1) }
  await learnsNothing(t, bad, machine, store, { ...file, text: await machine.read(path) })
}

t.test('an editor with another client can read and write, as the others below try to', async (t) => {
  const { a, b } = await team({ b: 'editor' })
  const store = storeAt(a).id
  const bad = await new SimulatedBadPeer(b).dial(a)
  await bad.ask(a, 'pull', { store, knowledge: [] })
  await bad.ask(a, 'want', { store, hashes: [contentOf(a, 'S/file').hash] })
  t.ok(bad.learned('file') && bad.learned('first') && bad.learned(Buffer.from(store, 'hex')))
  await bad.deliver(a, bad.commit(store, bad.file('new')))
  t.strictSame(await a.tree(), { ...UNTOUCHED, 'S/new': '' })
})

t.test('an unknown key learns no name, chunk or store id, and writes nothing', async (t) => {
  const { world, a } = await team({ b: 'editor' })
  const bad = await new SimulatedBadPeer(await world.add('stranger')).dial(a)
  const store = storeAt(a).id
  await readsNothing(t, bad, a, store, 'S/file')
  await bad.deliver(
    a,
    bad.commit(store, bad.file('new'), { parents: a.replica.log.heads(a.replica.stores.byId(store)) }),
  )
  for (const id of [store, storeAt(a, '.').id, userOf(a)]) t.notOk(bad.learned(Buffer.from(id, 'hex')))
  t.strictSame(await a.tree(), UNTOUCHED)
})

t.test("showing a member's certificate with another key gets nothing", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  const bad = new SimulatedBadPeer(await world.add('stranger'))
  bad.certificate = b.replica.identity.certificate
  await bad.dial(a)
  t.notOk(bad.learned(Buffer.from(storeAt(a).id, 'hex')))
})

for (const role of ['editor', 'owner']) {
  t.test(`a removed ${role} is served nothing new, and their commits are not taken`, async (t) => {
    const { world, a, b, c } = await team({ b: role, c: 'owner' })
    const bad = new SimulatedBadPeer(b)
    await setRole(a, b, 'none')
    a.kernel.write('S/later-name', 'later bytes')
    await world.quiet()
    await setRole(a, c, 'editor')
    await bad.dial(a, c)
    for (const machine of [a, c]) {
      await readsNothing(t, bad, machine, storeAt(a).id, 'S/later-name')
      await bad.deliver(machine, bad.commit(storeAt(a).id, bad.file('new')))
    }
    await agree(t, [a, c], { ...UNTOUCHED, 'S/later-name': 'later bytes' })
  })
}

t.test('a removed device reads nothing and no longer speaks for its user, whoever relays it', async (t) => {
  const { world, a, b, c } = await team({ b: 'viewer', c: 'owner' })
  const [bad, relay] = [new SimulatedBadPeer(await addDevice(world, a, 'lost')), new SimulatedBadPeer(b)]
  await a.call('removeDevice', { device: 'lost' })
  a.kernel.write('S/later-name', 'later bytes')
  a.kernel.write('private-name', 'private bytes')
  await world.quiet()
  await setRole(a, c, 'editor')
  await bad.dial(a, c)
  await relay.dial(c)
  const [store, user] = [storeAt(a).id, userOf(a)]
  await readsNothing(t, bad, a, storeAt(a, '.').id, 'private-name')
  for (const machine of [a, c]) await readsNothing(t, bad, machine, store, 'S/later-name')

  const version = storeAt(c).version
  for (const records of [
    bad.file('new'),
    [{ type: 'revoke', user, device: a.replica.identity.device, spared: [] }],
    [{ type: 'enroll', user, server: 'ab'.repeat(32), version: bad.version(true) }],
    [{ type: 'member', user, version: bad.version({ role: 'none', name: 'gone' }) }],
  ]) {
    for (const sender of [bad, relay]) await sender.deliver(c, bad.commit(store, records))
    t.equal(storeAt(c).version, version, `a ${records[0].type} record is not taken`)
  }
})

t.test("a viewer's commit is rejected, from the viewer and from an owner who relays it", async (t) => {
  const { a, b, c } = await team({ b: 'viewer', c: 'owner' })
  const [viewer, relay] = [await new SimulatedBadPeer(b).dial(a), await new SimulatedBadPeer(c).dial(a)]
  const { id: store, version } = storeAt(a)
  const member = (machine, value) => [
    { type: 'member', user: userOf(machine), version: viewer.version({ name: 'name', ...value }) },
  ]
  for (const records of [
    viewer.file('new'),
    [],
    member(b, { role: 'owner' }),
    member(a, { role: 'none' }),
    member(b, { role: 'none', seniority: 0 }),
    [{ type: 'revoke', user: userOf(a), device: a.replica.identity.device, spared: [] }],
  ]) {
    for (const sender of [viewer, relay]) await sender.deliver(a, viewer.commit(store, records))
    t.equal(storeAt(a).version, version)
  }
})

t.test('a viewer can relay a commit, but not alter it', async (t) => {
  const { world, a, b, c } = await team({ b: 'viewer', c: 'editor' })
  const [viewer, editor] = [new SimulatedBadPeer(b), new SimulatedBadPeer(c)]
  const commit = editor.commit(storeAt(a).id, editor.file('honest'))
  const other = editor.commit(storeAt(a).id, editor.file('altered'))
  for (const altered of viewer.alterations(commit, other)) {
    await viewer.dial(a)
    await viewer.deliver(a, altered)
    t.strictSame(await a.tree(), UNTOUCHED)
  }
  await world.time.run(1000)
  await viewer.deliver(a, commit)
  t.strictSame(await a.tree(), { ...UNTOUCHED, 'S/honest': '' })
})

t.test('a lesser member cannot lock another out by saying that they were removed', async (t) => {
  const { a, b, c, d } = await team({ b: 'viewer', c: 'editor', d: 'editor' })
  const notice = { type: 'dismissed', store: storeAt(a).id, dots: [] }
  const [viewer, editor] = [await new SimulatedBadPeer(b).dial(a, d), await new SimulatedBadPeer(c).dial(a)]
  await viewer.tell(a, notice)
  await viewer.tell(d, notice)
  await editor.tell(a, notice)
  t.strictSame([storeAt(a).role, storeAt(d).role], ['owner', 'editor'])
  t.equal(rolesOn(a).a, 'owner')
})

t.test("an inviter cannot get at the guest's own files by naming their store", async (t) => {
  const { world, a, b } = await team({ b: 'editor' })
  a.kernel.write('private-name', 'private bytes')
  const root = storeAt(a, '.').id
  b.kernel.mkdir('gift')
  const invitation = await b.call('share', { path: 'gift' })
  const { certificate } = b.replica.identity
  b.device.sync.peers.onQuery('redeem', () => ({
    verdict: 'open',
    certificate,
    share: { store: root, name: 'gift' },
  }))
  await t.rejects(a.call('join', { code: invitation.code }), /not theirs to share/)
  await world.quiet()
  await readsNothing(t, await new SimulatedBadPeer(b).dial(a), a, root, 'private-name')
})

for (const secret of ['secret', 'T/secret']) {
  /** An editor of S who knows the id and the hash of a file that is elsewhere. */
  const scene = async () => {
    const { world, a, b } = await team({ b: 'editor' })
    a.kernel.mkdir('T')
    a.kernel.write(secret, 'secret bytes')
    await invite(world, a, 'T', await world.add('c'), 'editor')
    await world.quiet()
    const bad = await new SimulatedBadPeer(b).dial(a)
    const [store, { id }, { hash }] = [storeAt(a).id, a.row(secret), contentOf(a, secret)]
    const staysSecret = async (t) => {
      await world.quiet()
      t.strictSame((await bad.ask(a, 'want', { store, hashes: [hash] })).chunks.filter(Boolean), [])
      t.strictSame((await bad.ask(a, 'has', { store, hashes: [hash] })).answers, [false])
      t.equal((await a.tree({ partly: true }))[secret], 'secret bytes')
    }
    const heads = () => a.replica.log.heads(a.replica.stores.byId(store))
    const deliver = (records) => bad.deliver(a, bad.commit(store, records, { parents: heads() }))
    return { world, a, bad, store, id, deliver, staysSecret }
  }

  t.test(`sending a record that names the hash of ${secret} does not get its bytes`, async (t) => {
    const { a, bad, deliver, staysSecret } = await scene()
    await deliver(bad.file('bait', contentOf(a, secret), { born: false }))
    t.ok(a.kernel.stat('S/bait'))
    await staysSecret(t)
  })

  t.test(`claiming that ${secret} has moved here does not pull it in, even after a rename`, async (t) => {
    const { a, bad, store, id, deliver, staysSecret } = await scene()
    const version = bad.version(placeAt('bait', { journey: { count: 9, store } }))
    await deliver([{ type: 'place', object: id, version }, bad.body(id)])
    await staysSecret(t)
    await a.kernel.rename('S/bait', 'S/renamed')
    await staysSecret(t)
  })

  t.test(`aliasing ${secret} to a file that its owner moved here does not pull it in`, async (t) => {
    const { world, a, id, deliver, staysSecret } = await scene()
    let name = 0
    do a.kernel.write(`decoy-${++name}`, 'decoy')
    while (a.row(`decoy-${name}`).id > id)
    await world.quiet()
    await a.kernel.rename(`decoy-${name}`, 'S/decoy')
    await world.quiet()
    await deliver([{ type: 'alias', object: a.row('S/decoy').id, target: id }])
    t.equal(a.row('S/decoy').id, id)
    await staysSecret(t)
  })

  t.test(`claiming that ${secret} came from here does not write to it`, async (t) => {
    const { a, bad, id, deliver, staysSecret } = await scene()
    const journey = { count: 9, store: a.replica.stores.get(a.row(secret).store).id }
    const version = bad.version(emigrantPlace(placeAt('bait'), { parent: ROOT, name: 'bait' }, [], journey))
    await deliver([{ type: 'place', object: id, version }, bad.body(id)])
    await staysSecret(t)
  })
}
