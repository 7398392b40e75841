import t from 'tap'
import { Forger } from '../../support/bad-peer.js'
import { keepersOf } from '../../../dist/model/placement.js'
import { seededBytes } from '../../support/seeded.js'
import { invite } from '../../sim/sharing.js'
import { World } from '../../sim/world.js'

const addServer = (world, name) => world.add(name, 0, { server: true })
const enroll = async (user, server) => server.call('join', await user.call('enroll'))
const contentBytes = ({ api }) => api.status().storage.contentBytes

/** Two users with a file each and a shared folder, both enrolled in one server. */
async function office() {
  const world = new World(1)
  const [a, b, s] = [await world.add('a'), await world.add('b'), await addServer(world, 's')]
  for (const user of [a, b]) {
    user.kernel.write('own', `private to ${user.name}`)
    await enroll(user, s)
  }
  a.kernel.mkdir('team')
  a.kernel.write('team/plan', 'x'.repeat(1000))
  await invite(world, a, 'team', b, 'editor')
  await world.heal()
  return { world, a, b, s }
}

t.test('a server keeps each store once, later shares too, and passes changes between users', async (t) => {
  const { world, a, b, s } = await office()
  t.strictSame(
    s.api.status().stores.map(({ role }) => role),
    ['owner', 'viewer', 'viewer', 'viewer'],
  )
  t.equal(contentBytes(s), 1000 + 2 * 'private to a'.length)
  world.partition()
  b.kernel.write('team/plan', 'from b')
  await world.meet(b, s)
  await world.meet(a, s)
  t.strictSame(await a.tree(), { own: 'private to a', team: null, 'team/plan': 'from b' })
  t.equal(a.api.status().stores.length, 2, "nothing of the other user's own")
  t.strictSame(
    world.machines.flatMap(({ faults }) => faults),
    [],
  )
})

t.test('a server keeps versions that came and went while it was away', async (t) => {
  const { world, a, s } = await office()
  world.partition()
  for (const text of ['first', 'second', 'third']) {
    a.kernel.write('notes', text)
    await a.publish()
  }
  await world.heal()
  const { key } = await a.call('makeRecoveryKey')
  const fresh = await world.add('fresh')
  world.partition([fresh, s])
  await fresh.call('recover', { key })
  await world.quiet()
  const versions = await fresh.call('history', { path: 'notes' })
  await fresh.call('restore', { path: 'notes', version: versions.at(-1).version })
  t.equal(await fresh.read('notes'), 'first')
})

t.test('a recovery key makes a new device that gets everything back and can write', async (t) => {
  const { world, a, b, s } = await office()
  const old = await a.call('makeRecoveryKey')
  const { key, delivered } = await a.call('makeRecoveryKey')
  t.ok(delivered)
  const expected = await a.tree()
  const fresh = await world.add('fresh')
  world.partition([fresh, s, b])
  await t.rejects(fresh.call('recover', { key: old.key, timeoutSeconds: 5 }), /latest key/)
  await fresh.call('recover', { key })
  await world.quiet()
  t.strictSame(await fresh.tree(), expected)
  await fresh.call('removeDevice', { device: 'a' })
  fresh.kernel.write('team/plan', 'recovered')
  await world.heal()
  t.equal(await b.read('team/plan'), 'recovered')
  t.equal(await a.read('team/plan'), 'x'.repeat(1000), 'the lost device is shut out')
  t.strictSame(
    fresh.api
      .devices()
      .map(({ name }) => name)
      .sort(),
    ['fresh', 'recovery key'],
  )
})

t.test(
  'a dismissed server gets nothing more, and keeps what it has until its operator drops the user',
  async (t) => {
    const { world, a, b, s } = await office()
    await a.call('dismissServer', { server: 's' })
    await world.quiet()
    const before = contentBytes(s)
    a.kernel.write('later', 'unseen')
    await world.quiet()
    t.equal(contentBytes(s), before)
    t.match(s.api.status().problems.join(), /user of a has dismissed this server/)
    await s.call('dropUser', { user: 'a' })
    await world.quiet()
    t.equal(contentBytes(s), 1000 + 'private to b'.length, 'the shared folder stays for the other user')
    await s.call('dropUser', { user: 'b' })
    await world.quiet()
    t.equal(contentBytes(s), 0)
    t.equal(s.api.status().stores.length, 1)
    t.strictSame(await b.tree(), { own: 'private to b', team: null, 'team/plan': 'x'.repeat(1000) })
  },
)

t.test(
  'dismissing a server names the files that only it has, and enrolling it again returns them',
  async (t) => {
    const { world, a, s } = await office()
    for (const path of ['own', 'team/plan']) await a.call('evict', { path, force: false })
    await world.quiet()
    t.strictSame(await a.call('dismissServer', { server: 's' }), { name: 's', soleCopies: ['own'] })
    await world.quiet()
    await t.rejects(a.read('own'), { code: 'EIO' })
    await enroll(a, s)
    await world.quiet()
    t.equal(await a.read('own'), 'private to a')
  },
)

t.test("a server and a user's device cannot be linked", async (t) => {
  const world = new World(1)
  const [a, s] = [await world.add('a'), await addServer(world, 's')]
  await t.rejects(world.link(a, s), /user's device/)
  await t.rejects(world.link(s, a), /farm/)
})

t.test('a farm divides the files, and drops a copy only once its replacement is confirmed', async (t) => {
  const world = new World(1)
  const a = await world.add('a')
  const servers = [await addServer(world, 's1'), await addServer(world, 's2'), await addServer(world, 's3')]
  for (const server of servers.slice(1)) await world.link(servers[0], server)
  await enroll(a, servers[0])
  const FILES = 300
  for (let index = 0; index < FILES; index++) a.kernel.write(`f${index}`, seededBytes(1000))
  await world.heal()
  t.strictSame(
    servers.map(contentBytes),
    servers.map(() => FILES * 1000),
  )

  world.partition(servers.slice(0, 2))
  await servers[1].call('config', { key: 'replicas', value: '2' })
  await world.quiet()
  t.ok(contentBytes(servers[0]) === FILES * 1000, 'nothing goes while a server that should have it is away')
  t.ok(servers[0].api.status().farm.underReplicated > 0)
  t.match(servers[0].api.status().problems.join(), /Under-replicated.*Offline: s3/)

  world.partition(servers)
  await world.quiet()
  t.equal(
    servers.map(contentBytes).reduce((sum, bytes) => sum + bytes),
    2 * FILES * 1000,
  )
  for (const server of servers) {
    t.ok(Math.abs(contentBytes(server) / (FILES * 1000) - 2 / 3) < 0.1)
    t.match(server.api.status().farm, { replicas: 2, underReplicated: 0 })
  }

  const added = await addServer(world, 's4')
  servers.push(added)
  world.partition(servers)
  const received = () => servers.map(({ api }) => api.status().traffic.contentBytesReceived)
  const before = received()
  await world.link(servers[2], added)
  await world.quiet()
  t.equal(
    servers.map(contentBytes).reduce((sum, bytes) => sum + bytes),
    2 * FILES * 1000,
  )
  t.strictSame(received(), [...before.slice(0, 3), contentBytes(added)], "only the new server's files move")

  world.partition(servers.slice(1))
  await servers[1].call('removeDevice', { device: 's1' })
  await world.quiet()
  t.equal(
    servers
      .slice(1)
      .map(contentBytes)
      .reduce((sum, bytes) => sum + bytes),
    2 * FILES * 1000,
  )
  t.strictSame(
    world.machines.flatMap(({ faults }) => faults),
    [],
  )
})

t.test("removing a server moves only that server's files", async (t) => {
  const servers = [...'abcde']
  const ids = Array.from({ length: 1000 }, (_, index) => String(index))
  const moved = ids.filter((id) =>
    keepersOf(id, servers, 2).some((it) => it !== 'e' && !keepersOf(id, servers.slice(0, 4), 2).includes(it)),
  )
  t.strictSame(moved, [])
})

t.test('a server cannot make itself an owner with an entry and a snapshot of its own', async (t) => {
  const { world, a, s } = await office()
  const store = a.replica.stores.all()[1]
  const { identity } = s.replica
  const forger = new Forger(identity)
  const members = [{ ...identity.user, role: 'owner', revision: 9 }]
  const opening = forger.entry(store.id, { type: 'open', list: { ...store.access, members } })
  a.replica.memberLog.take(store, [opening.signed], 'member')
  const { signed } = forger.snapshot(store.id, { entry: opening.id })
  const { peers, exchange } = a.device.sync
  t.notOk(await world.time.finish(exchange.snapshots.take(peers.get(identity.device), store, signed)))
  t.equal(a.replica.stores.roleOf(store, identity.certificate), 'viewer')
})

/** One user, and a farm of two. */
async function smallFarm(replicas) {
  const world = new World(1)
  const [a, s1, s2] = [await world.add('a'), await addServer(world, 's1'), await addServer(world, 's2')]
  await world.link(s1, s2)
  await enroll(a, s1)
  await s1.call('config', { key: 'replicas', value: replicas })
  await world.heal()
  const writeAll = () => {
    for (let index = 0; index < 20; index++) a.kernel.write(`f${index}`, seededBytes(1000))
    return a.publish()
  }
  return { world, a, s1, s2, writeAll }
}

t.test('a server fetches the files that came while replicas was lower for a moment', async (t) => {
  const { world, a, s1, writeAll } = await smallFarm('all')
  world.partition([a, s1])
  await world.quiet()
  await s1.call('config', { key: 'replicas', value: '1' })
  await writeAll()
  await world.time.run(150)
  await s1.call('config', { key: 'replicas', value: 'all' })
  await world.quiet()
  t.equal(contentBytes(s1), 20_000)
})

t.test(
  'a server gets the old versions of its newly assigned files from one that was off at the time',
  async (t) => {
    const { world, s1, s2, writeAll } = await smallFarm('1')
    for (let round = 0; round < 2; round++) {
      await writeAll()
      await world.quiet()
    }
    world.partition()
    await s1.call('config', { key: 'replicas', value: 'all' })
    await world.quiet()
    await world.meet(s1, s2)
    t.strictSame([s1, s2].map(contentBytes), [40_000, 40_000])
  },
)

t.test('a server that starts from a snapshot keeps what is in the trash', async (t) => {
  const world = new World(1)
  world.snapshotEvery = 6
  const [a, s] = [await world.add('a'), await addServer(world, 's')]
  a.kernel.write('deleted', seededBytes(1000))
  await world.quiet()
  a.kernel.remove('deleted')
  a.kernel.mkdir('d0')
  for (let index = 0; index < 20; index++) {
    a.kernel.rename(`d${index}`, `d${index + 1}`)
    await world.time.run(2000)
  }
  await enroll(a, s)
  await world.quiet()
  t.equal(contentBytes(s), 1000)
})

t.test('a slow download of old versions is no fault, and does not hold up `wait` afterwards', async (t) => {
  const world = new World(1)
  const [a, s] = [await world.add('a'), await addServer(world, 's')]
  const writeAndReplace = async (name) => {
    for (const content of [seededBytes(300_000), 'small']) {
      a.kernel.write(name, content)
      await a.publish()
    }
  }
  await writeAndReplace('file')
  await world.quiet()
  await a.call('config', { key: 'upload-limit', value: '20KB' })
  await enroll(a, s)
  // The second download waits for the first, and so runs in a pass of its own, during which nothing else happens.
  await world.time.run(3000)
  await writeAndReplace('other')
  const said = new Set()
  const isDone = () => {
    const { waiting, problems } = s.api.status()
    for (const sentence of [...waiting, ...problems]) said.add(sentence)
    return contentBytes(s) > 600_000 && waiting.length === 0
  }
  for (let second = 0; second < 120 && !isDone(); second++) await world.time.run(1000)
  t.ok(isDone())
  t.ok(said.has('Fetching the content of old versions'))
  t.notMatch([...said].join(), /Under-replicated/)
  await world.time.run(1000)
  a.kernel.write('file', 'later')
  t.match(await a.call('wait', { timeoutSeconds: 10 }), { inStep: ['s'] })
})
