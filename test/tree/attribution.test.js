import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { ROOT, TRASH } from '../../dist/model/ids.js'
import { invite } from '../sim/sharing.js'
import { SimulatedBadPeer, withBadPeer } from '../support/bad-peer.js'
import { addDevice, storeAt, team } from '../support/team.js'

const idOf = (machine) => machine.replica.identity.device
const whoWrote = ({ device, claimedFrom }) => (claimedFrom ? `${device}, claiming ${claimedFrom}` : device)
const authorsOf = async (machine, path) => (await machine.call('history', { path })).map(whoWrote)
const branchAuthors = ({ api }) => api.conflicts()[0].branches.map(whoWrote).sort()

/** `a` owns S, `b` is an honest editor, and `bad` is an editor that is connected to `a` alone. */
async function withForger() {
  const { world, a, b, m } = await team({ b: 'editor', m: 'editor' })
  const bad = new SimulatedBadPeer(m)
  world.machines.pop()
  bad.disconnect(b)
  await bad.dial(a)
  const forge = (type, object, value, fields) => ({ type, object, version: bad.version(value, fields) })
  const publish = async (...records) => {
    await bad.push(a, bad.commit(storeAt(a).id, records))
    await world.time.run(5000)
  }
  return { world, a, b, bad, forge, publish, file: a.row('S/file') }
}

const NOTHING = { content: EMPTY, mtime: 0n }

t.test("a version in another device's name is shown as its signer's, wherever it goes", async (t) => {
  const { world, a, b, bad, forge, publish, file } = await withForger()
  await publish(forge('body', file.id, NOTHING, { device: idOf(b) }))
  for (const machine of [a, b]) {
    t.strictSame(branchAuthors(machine), ['a', 'm, claiming b'], `conflicts on ${machine.name}`)
    t.strictSame((await authorsOf(machine, 'S/file')).sort(), ['a', 'm, claiming b'])
    const log = await machine.call('log', { path: 'S' })
    t.equal(log.find(({ summary }) => summary === 'changed file').device, 'm')
    t.notOk(machine.kernel.list('.bbfs/history/S/file').some((name) => name.includes(' b ')))
  }
  t.equal(await a.read('S/file'), 'first')

  const { version, user } = a.api.conflicts()[0].branches.find(({ device }) => device === 'm')
  t.equal(user, 'user of m')
  await a.call('resolve', { path: 'S/file', keep: version })
  await a.crash()
  await world.time.run(5000)
  for (const machine of [a, b])
    t.equal(
      (await authorsOf(machine, 'S/file'))[0],
      'm, claiming b',
      'keeping it does not make the name true',
    )

  bad.disconnect(a)
  await a.device.fs.publish()
  await world.time.finish(a.kernel.rename('S/file', 'private'))
  const laptop = await addDevice(world, a, 'laptop')
  t.equal((await authorsOf(laptop, 'private'))[0], 'a, claiming b', 'nor does moving it')
})

t.test('nor can an editor name another signer, delete or move in another name', async (t) => {
  const { a, b, forge, publish, file } = await withForger()
  const { body, place } = file.state
  const follows = [body.heads[0].dot]
  const framed = forge('body', file.id, NOTHING, { device: idOf(a), signer: idOf(b), follows })
  await publish(framed)
  t.strictSame(await authorsOf(b, 'S/file'), ['m, claiming a', 'a'])
  const [from, { journey }] = [{ parent: ROOT, name: 'file' }, place.heads[0].value]
  const deleted = { parent: TRASH, name: 'deleted', moves: 1, born: false, from, journey }
  const fields = { device: idOf(b), follows: [place.heads[0].dot] }
  await publish(forge('place', file.id, { ...deleted, seen: [framed.version.dot] }, fields))
  t.strictSame((await a.call('trash')).map(whoWrote), ['m, claiming b'])
})

t.test("an editor cannot take over another's version by sending it again", async (t) => {
  const { a, bad, publish, file } = await withForger()
  const [version] = file.state.body.heads
  await publish({ type: 'body', object: file.id, version: { ...version, signer: bad.device } })
  t.strictSame(await authorsOf(a, 'S/file'), ['a'])
})

t.test("a user's own device is not believed either", async (t) => {
  const { world, a, b, bad, store } = await withBadPeer()
  const [place, body] = bad.file('forged')
  await bad.push(a, bad.commit(store, [place, { ...body, version: { ...body.version, device: idOf(b) } }]))
  await world.time.run(2000)
  for (const machine of [a, b]) t.strictSame(await authorsOf(machine, 'forged'), ['bad, claiming b'])
})

t.test('versions that are rightly carried keep their author wherever that can be checked', async (t) => {
  const { world, a, b, c } = await team({ b: 'editor', c: 'editor' })
  const laptop = await addDevice(world, a, 'laptop')
  laptop.kernel.write('own', 'from the laptop')
  await world.quiet()
  await world.time.finish(a.kernel.rename('own', 'S/own'))
  world.partition()
  for (const machine of [a, b]) machine.kernel.write('S/file', `from ${machine.name}`)
  await world.heal()
  const { version } = c.api.conflicts()[0].branches.find(({ device }) => device === 'b')
  await c.call('resolve', { path: 'S/file', keep: version })
  await world.quiet()
  for (const machine of world.machines) {
    t.strictSame(await authorsOf(machine, 'S/own'), ['laptop'], "a move by the author's other device")
    t.equal((await authorsOf(machine, 'S/file'))[0], 'b', 'a branch that a third device kept')
  }

  const outsider = await world.add('outsider')
  c.kernel.mkdir('T')
  for (const guest of [a, outsider]) await invite(world, c, 'T', guest, 'editor')
  await world.heal()
  await world.time.finish(c.kernel.rename('S/file', 'T/file'))
  await world.quiet()
  t.equal((await authorsOf(a, 'T/file'))[0], 'b', 'a member of both stores has seen the original')
  t.match((await authorsOf(outsider, 'T/file'))[0], /^c, claiming /, "anyone else has only the mover's word")
})
