import t from 'tap'
import { ROOT } from '../../../dist/model/ids.js'
import { emigrantPlace } from '../../../dist/model/places.js'
import { isTrusted } from '../../../dist/snapshots/trust.js'
import { invite, userOf } from '../../sim/sharing.js'
import { learnsNothing, SimulatedBadPeer } from '../../support/bad-peer.js'
import { addDevice, agree, rolesOn, setRole, storeAt, team } from '../../support/team.js'

const UNTOUCHED = { S: null, 'S/file': 'first' }
const placeAt = (name, more) => ({ parent: ROOT, name, moves: 0, born: false, ...more })
const member = (machine, role) => ({ type: 'member', user: userOf(machine), name: machine.name, role })
const accessOn = ({ replica }, store) => replica.stores.byId(store).access
const isNotBy =
  ({ replica }, store) =>
  ({ writer }) =>
    replica.log.certificateOf(store, writer).user.id !== replica.identity.user.id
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
  const store = storeAt(a).id
  await readsNothing(t, bad, a, storeAt(a, '.').id, 'private-name')
  for (const machine of [a, c]) await readsNothing(t, bad, machine, store, 'S/later-name')

  const before = [storeAt(c).version, accessOn(c, store)]
  for (const sender of [bad, relay]) {
    await sender.deliver(c, bad.commit(store, bad.file('new')))
    for (const change of [
      { type: 'revoke', device: a.replica.identity.device, spared: [] },
      { type: 'enroll', server: 'ab'.repeat(32), active: true, revision: 1 },
      member(a, 'none'),
    ])
      await sender.announce(c, [bad.entry(store, change)])
    t.strictSame([storeAt(c).version, accessOn(c, store)], before)
  }
})

t.test("a viewer's commit is rejected, from the viewer and from an owner who relays it", async (t) => {
  const { a, b, c } = await team({ b: 'viewer', c: 'owner' })
  const [viewer, relay] = [await new SimulatedBadPeer(b).dial(a), await new SimulatedBadPeer(c).dial(a)]
  const { id: store, version } = storeAt(a)
  const roles = rolesOn(a)
  const retired = { type: 'member', user: userOf(b), version: viewer.version({ name: 'b', role: 'owner' }) }
  for (const sender of [viewer, relay]) {
    for (const change of [member(b, 'owner'), member(a, 'none')])
      await sender.announce(a, [viewer.entry(store, change)])
    for (const records of [viewer.file('new'), [], [retired]])
      await sender.deliver(a, viewer.commit(store, records))
    t.strictSame([storeAt(a).version, rolesOn(a)], [version, roles])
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

t.test('nobody is put out by being told so, only by entries that stand', async (t) => {
  const { a, b, c, d } = await team({ b: 'owner', c: 'editor', d: 'viewer' })
  const store = storeAt(a).id
  const [owner, editor] = [await new SimulatedBadPeer(b).dial(d), await new SimulatedBadPeer(c).dial(d)]
  for (const bad of [owner, editor])
    await bad.tell(d, { type: 'members', store, heads: [], out: true, entries: [] })
  await editor.announce(d, [editor.entry(store, member(d, 'none'))], { out: true })
  t.strictSame([storeAt(d).role, d.api.status().problems], ['viewer', []])
  await editor.announce(d, [editor.entry(store, member(d, 'none'), { author: owner.certificate })], {
    out: true,
  })
  t.ok(editor.dropped, "an entry in an owner's name ends the link")
  t.equal(storeAt(d).role, 'viewer')
  await owner.announce(d, [owner.entry(store, member(d, 'none'))], { out: true })
  t.match(d.api.status().problems, [/no longer a member/])
})

for (const how of ['is removed', 'leaves']) {
  t.test(
    `an owner who ${how} cannot backdate an entry, a commit or a snapshot, whoever relays it`,
    async (t) => {
      const { world, a, b, c, d } = await team({ b: 'owner', c: 'editor', d: 'viewer' })
      const store = storeAt(a).id
      const bad = new SimulatedBadPeer(a)
      if (how === 'is removed') await setRole(b, a, 'none')
      else await (await bad.dial(b)).announce(b, [bad.entry(store, member(a, 'none'))])
      await world.quiet()
      const relay = await new SimulatedBadPeer(d).dial(c)
      await bad.dial(c)
      const late = bad.commit(store, bad.file('late'))
      const cut = { commits: [{ writer: late.writer, sequence: 1 }], heads: [late.id], snapshots: [] }
      const writers = [{ writer: late.writer, sequence: 1, certificate: 0 }]
      const snapshots = [{ writers, certificates: [bad.certificate], heads: [late.id] }, {}]
      for (const sender of [bad, relay]) {
        await sender.announce(c, [bad.entry(store, member(b, 'none')), bad.entry(store, member(d, 'owner'))])
        await sender.announce(c, [bad.entry(store, member(a, 'none'), { cut })])
        await sender.deliver(c, late)
      }
      for (const fields of snapshots) {
        const snapshot = bad.snapshot(store, fields)
        t.notOk(isTrusted(c.replica, c.replica.stores.byId(store), snapshot))
      }
      c.kernel.write('S/later-name', 'later bytes')
      await world.quiet()
      await readsNothing(t, bad, c, store, 'S/later-name')
      for (const machine of [b, c]) t.strictSame(rolesOn(machine), { b: 'owner', c: 'editor', d: 'viewer' })
      world.machines = [b, c]
      await agree(t, [b, c], { ...UNTOUCHED, 'S/later-name': 'later bytes' })
    },
  )
}

t.test('a removed editor cannot fork their writer beneath the cut', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'viewer' })
  const [bad, relay] = [await new SimulatedBadPeer(b).dial(a), await new SimulatedBadPeer(c).dial(a)]
  const first = bad.commit(storeAt(a).id, [])
  await bad.push(a, first, bad.after(first, bad.file('seen')))
  await setRole(a, b, 'none')
  const fork = bad.after(first, bad.file('forked'))
  relay.answer = ({ type }) =>
    ({ pull: { commits: [fork.signed] }, commit: { commit: fork.signed } })[type] ?? null
  for (const sender of [bad, relay]) await sender.deliver(a, fork)
  await world.quiet()
  t.strictSame(await a.tree(), { ...UNTOUCHED, 'S/seen': '' })
})

t.test(
  'a device that lacks the commits beneath a cut takes only those that the removal had seen',
  async (t) => {
    const { world, a, b, c, v, w } = await team({ b: 'editor', c: 'viewer', v: 'viewer', w: 'viewer' })
    world.partition([a, b, v])
    const [store, bad] = [storeAt(a).id, await new SimulatedBadPeer(b).dial(a)]
    const first = bad.commit(store, bad.file('early'))
    await bad.push(a, first, bad.after(first, bad.file('seen')))
    await setRole(a, b, 'none')
    await world.quiet()
    const log = a.replica.memberLog.of(a.replica.stores.byId(store)).between([])
    const relay = new SimulatedBadPeer(c)
    world.partition([c, w])
    await (await relay.dial(w)).announce(w, log)
    const fork = bad.commit(store, bad.file('forked'), { run: first.run })
    relay.answer = ({ type }) =>
      ({ pull: { commits: [fork.signed] }, envelopes: { envelopes: [fork.signed.envelope] } })[type] ?? null
    await relay.deliver(w, fork)
    t.strictSame(await w.tree(), UNTOUCHED)
    world.machines = [a, v, w]
    await world.meet(v, w)
    await agree(t, [a, v, w], { ...UNTOUCHED, 'S/early': '', 'S/seen': '' })
  },
)

t.test('an editor who leaves with a cut of any size gets no later work accepted', async (t) => {
  const { a, b, c } = await team({ b: 'editor', c: 'viewer' })
  const [bad, relay] = [await new SimulatedBadPeer(b).dial(a), await new SimulatedBadPeer(c).dial(a)]
  const store = storeAt(a).id
  const first = bad.commit(store, [])
  await bad.push(a, first)
  const cut = { commits: [{ writer: first.writer, sequence: 2 ** 40 }], heads: [first.id], snapshots: [] }
  await bad.announce(a, [bad.entry(store, member(b, 'none'), { cut })])
  await relay.deliver(a, bad.after(first, bad.file('late')))
  t.strictSame([await a.tree(), rolesOn(a)], [UNTOUCHED, { a: 'owner', c: 'viewer' }])
})

t.test('a demoted owner cannot bring a snapshot of their own', async (t) => {
  const { world, a, b } = await team({ b: 'owner' })
  const [store, bad] = [a.replica.stores.byId(storeAt(a).id), new SimulatedBadPeer(b)]
  const entry = a.replica.memberLog.of(store).latest
  await setRole(a, b, 'editor')
  await world.quiet()
  const commit = bad.commit(store.id, [])
  const writers = [{ writer: commit.writer, sequence: 9, certificate: 0 }]
  const { signed } = bad.snapshot(store.id, { entry, writers, certificates: [bad.certificate] })
  bad.answer = ({ type }) => (type === 'pull' ? { commits: [], snapshot: signed } : null)
  await (await bad.dial(a)).tell(a, { type: 'heads', store: store.id, heads: [commit.id] })
  t.ok(bad.heard.some(({ query }) => query?.declined))
  t.equal(a.replica.log.sequenceOf(store, commit.writer), 0)
})

t.test("work that is left only in a former owner's snapshot still reaches the owner", async (t) => {
  const { world, a, b, c } = await team({ b: 'owner', c: 'editor' }, { seed: 3 })
  const store = c.replica.stores.byId(storeAt(c).id)
  world.partition([b, c])
  for (let count = 0; count < 200 && c.replica.log.floor(store).every(isNotBy(c, store)); count++) {
    c.kernel.write('S/work', `draft ${count}`)
    await world.time.run(60_000)
  }
  t.notOk(c.replica.log.floor(store).every(isNotBy(c, store)), 'the editor has dropped commits of its own')
  const shared = await c.tree()
  await setRole(a, b, 'none')
  world.machines = [a, c]
  await world.meet(a, c)
  await world.time.run(600_000)
  await agree(t, [a, c], shared)
  const guest = await world.add('guest')
  await invite(world, a, 'S', guest, 'viewer')
  await world.meet(c, guest)
  t.strictSame(await guest.tree(), shared)
})

t.test(
  'a viewer gives up such commits once their author has signed the work again, and not before',
  async (t) => {
    const { world, a, b, c, v } = await team({ b: 'owner', c: 'editor', v: 'viewer' }, { seed: 3 })
    const hasDropped = ({ replica }) => {
      const store = replica.stores.byId(storeAt(c).id)
      return !replica.log.floor(store).every(isNotBy(c, c.replica.stores.byId(store.id)))
    }
    world.partition([b, c, v])
    for (let count = 0; count < 200 && ![c, v].every(hasDropped); count++) {
      c.kernel.write('S/work', `draft ${count}`)
      await world.time.run(60_000)
      await world.time.finish(v.device.snapshots.replace(v.replica.stores.byId(storeAt(v).id)))
    }
    t.ok([c, v].every(hasDropped))
    const shared = await c.tree()
    await setRole(a, b, 'none')
    world.machines = [a, c, v]
    await world.meet(a, v)
    await world.time.run(600_000)
    t.strictSame(await v.tree(), shared)
    await world.heal()
    await world.time.run(600_000)
    await agree(t, [a, c, v], shared)
  },
)

t.test('void entries stop growing a log, and those that a standing one follows still spread', async (t) => {
  const { world, a, b, c } = await team({ b: 'viewer', c: 'editor' })
  const store = storeAt(a).id
  const graphOn = ({ replica }) => replica.memberLog.of(replica.stores.byId(store))
  const bad = await new SimulatedBadPeer(b).dial(a)
  const size = graphOn(a).size
  const cut = { commits: [], heads: Array(1500).fill(store + store), snapshots: [] }
  const flood = [bad.entry(store, member(a, 'none'), { cut })]
  while (flood.length < 30)
    flood.push(bad.entry(store, member(a, 'none'), { cut, parents: [flood.at(-1).id] }))
  await bad.announce(a, flood)
  t.strictSame(
    [a, c].map((it) => graphOn(it).size - size),
    [2, 2],
  )

  world.partition([a, b])
  const enroll = { type: 'enroll', server: 'ab'.repeat(32), active: false, revision: 1 }
  await bad.announce(a, [...flood, bad.entry(store, enroll, { parents: [flood.at(-1).id] })])
  await setRole(a, b, 'none')
  await world.meet(a, c)
  t.strictSame([graphOn(c).heads, rolesOn(c)], [graphOn(a).heads, { a: 'owner', c: 'editor' }])
})

t.test('the log lists changes of members among the commits', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'viewer' })
  await setRole(a, c, 'editor')
  await world.time.run(1000)
  a.kernel.write('S/later', 'text')
  await world.quiet()
  const log = await b.call('log', { path: 'S' })
  t.match(log.slice(0, 2), [{ summary: /later/ }, { device: 'a', summary: 'changed who has access' }])
  t.strictSame(Object.keys(log[1]), Object.keys(log[0]))
  t.equal(log.filter(({ summary }) => summary === 'shared the folder').length, 1)
  t.strictSame(await b.call('log', { path: 'S', limit: 2 }), log.slice(0, 2))
})

t.test('a newcomer cannot be shown a member log from before a removal', async (t) => {
  const { world, a, b } = await team({ b: 'owner' })
  const [store, bad] = [storeAt(a).id, new SimulatedBadPeer(a)]
  await setRole(b, a, 'none')
  const guest = await world.add('guest')
  const { code } = await b.call('share', { path: 'S' })
  // The inviter answers the code, and then nothing else.
  for (const type of ['entries', 'pull']) b.device.sync.peers.onQuery(type, () => new Promise(() => {}))
  await guest.call('join', { code })
  await (await bad.dial(guest)).announce(guest, [bad.entry(store, member(b, 'none'))])
  const roleOf = ({ certificate }) =>
    guest.replica.stores.roleOf(guest.replica.stores.byId(store), certificate)
  t.strictSame([roleOf(bad), roleOf(b.replica.identity)], [undefined, 'owner'])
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
