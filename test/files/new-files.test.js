// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { apart, converges } from '../sim/scene.js'

const logLength = ({ replica }) => replica.log.length(replica.stores.root)

t.test('a closed file that has yet to be published survives a kill', async (t) => {
  const { world, a } = await apart('ab')
  a.kernel.write('f', 'just closed')
  await a.crash()
  await converges(t, world, { f: 'just closed' })
})

t.test('new files that a full disk keeps from being published follow when there is room', async (t) => {
  const { world, a } = await apart('ab')
  for (const name of ['f', 'g']) a.kernel.write(name, name)
  a.disk.foreignBytes = a.disk.totalBytes
  await world.time.run(1000)
  t.equal(a.device.fs.publisher.problems.size, 2)
  t.match(a.faults.splice(0), [/cannot publish a change yet/, /cannot publish a change yet/])
  t.equal(await a.read('f'), 'f')
  a.disk.foreignBytes = 0
  await converges(t, world, { f: 'f', g: 'g' })
  t.equal(a.device.fs.publisher.problems.size, 0)
})

t.test('a failed rewrite of a file that was just closed leaves its first bytes', async (t) => {
  const { world, a } = await apart('ab')
  a.kernel.write('f', 'first')
  const { handle } = a.kernel.open('f', constants.O_WRONLY | constants.O_TRUNC)
  a.disk.foreignBytes = a.disk.totalBytes
  t.throws(() => a.kernel.fs.write(handle, 0, Buffer.from('second')), { code: 'ENOSPC' })
  t.match(a.faults.splice(0), [/cannot note that a write failed/])
  a.disk.foreignBytes = 0
  a.kernel.fs.release(handle)
  await converges(t, world, { f: 'first' })
})

t.test('new rules hold for the very next folder', async (t) => {
  const { world, a, b } = await apart('ab')
  a.kernel.write('.bbfsignore', 'build')
  a.kernel.mkdir('build')
  await world.heal()
  t.same(b.kernel.list(), ['.bbfsignore'])
})

t.test('a stream of files makes few commits, and a lone edit after it is still prompt', async (t) => {
  const { world, a } = await apart('a')
  const before = logLength(a)
  for (let index = 0; index < 1000; index++) {
    a.kernel.write(`f${index}`, `${index}`)
    await world.time.run(1)
  }
  await world.time.run(300)
  const after = logLength(a)
  t.ok(after - before >= 4 && after - before <= 10, `${after - before} commits in a second`)
  t.ok(a.replica.outbox.isEmpty(a.replica.stores.root.number))
  a.kernel.write('f0', 'edited')
  await world.time.run(25)
  t.equal(logLength(a), after + 1)
})
