import { constants } from 'node:fs'
import t from 'tap'
import { apart, converges, holdDownloads } from '../sim/scene.js'

const { O_RDWR, O_WRONLY } = constants

async function connected(prepare = (kernel) => kernel.write('f', 'first')) {
  const scene = await apart('ab', prepare)
  await scene.world.heal()
  return scene
}

t.test('an edit that arrives in the middle of a save becomes a branch', async (t) => {
  const { world, a, b } = await connected()
  const { handle } = a.kernel.open('sedAbCdEf', O_WRONLY)
  b.kernel.write('f', 'from b')
  await world.time.run(2000)
  a.kernel.fs.write(handle, 0, Buffer.from('from a'))
  a.kernel.fs.release(handle)
  a.kernel.rename('sedAbCdEf', 'f')
  await converges(t, world, { f: ['from a', 'from b'] })
})

t.test('a file keeps its last whole version until the next has arrived', async (t) => {
  const { world, a, b } = await connected()
  const release = holdDownloads(b)
  a.kernel.write('f', 'the second')
  await world.quiet()
  world.partition()
  t.equal(await b.read('f'), 'first')
  release()
  await converges(t, world, { f: 'the second' })
})

t.test('an mtime set on a new file that has been published while open is kept', async (t) => {
  const { world, a, b } = await connected()
  const { node, handle } = a.kernel.open('new', O_WRONLY)
  a.kernel.fs.write(handle, 0, Buffer.from('x'))
  await a.publish()
  a.kernel.fs.setAttributes(node, { mtime: 5n })
  a.kernel.fs.release(handle)
  await world.quiet()
  t.strictSame(
    [a, b].map(({ kernel }) => kernel.stat('new').mtime),
    [5n, 5n],
  )
})

t.test('ignored files stay local when another device deletes their folder, rules and all', async (t) => {
  const { world, a, b } = await connected((kernel) => [
    kernel.mkdir('p'),
    kernel.write('p/.bbfsignore', '.env'),
  ])
  a.kernel.write('p/.env', 'secret')
  await world.quiet()
  b.kernel.removeTree('p')
  await world.quiet()
  await a.crash()
  await world.quiet()
  t.strictSame(await b.tree(), {})
  t.strictSame(await a.tree(), { p: null, 'p/.env': 'secret' })
})

t.test('ignored files stay local while the rules are being saved, or have yet to arrive', async (t) => {
  const { world, a, b } = await connected(() => {})
  const release = holdDownloads(b)
  a.kernel.write('.bbfsignore', '.env')
  await world.quiet()
  b.kernel.write('.env', 'secret')
  b.kernel.write('plain', 'text')
  await world.quiet()
  release()
  await world.quiet()
  b.kernel.remove('.bbfsignore')
  await world.time.run(1000)
  b.kernel.write('.bbfsignore', '.env\nmore')
  await world.quiet()
  t.strictSame(await a.tree(), { '.bbfsignore': '.env\nmore', plain: 'text' })
})

t.test('after the disk has been full, the device restarts and takes new files again', async (t) => {
  const { world, a } = await connected()
  a.kernel.fs.write(a.kernel.open('draft', O_WRONLY).handle, 0, Buffer.from('kept'))
  a.disk.foreignBytes = a.disk.totalBytes
  t.throws(() => Array.from({ length: 50_000 }, (_, index) => a.kernel.mkdir(`d${index}`)), {
    code: 'ENOSPC',
  })
  a.disk.foreignBytes = 0
  await world.quiet()
  a.kernel.write('after', 'room')
  a.kernel.fs.write(a.kernel.open('second draft', O_WRONLY).handle, 0, Buffer.from('kept too'))
  a.disk.foreignBytes = a.disk.totalBytes
  await a.crash()
  t.strictSame(
    [await a.read('draft'), await a.read('after'), await a.read('second draft')],
    ['kept', 'room', 'kept too'],
  )
})

t.test('a new file at an old name does not take over a deleted file that is being written', async (t) => {
  const { world, a, b } = await connected()
  a.kernel.rename('f', 'moved')
  await world.time.run(1000)
  const { handle } = a.kernel.open('moved', O_RDWR)
  b.kernel.remove('moved')
  await world.time.run(1000)
  a.kernel.fs.write(handle, 0, Buffer.from('still writing'))
  a.kernel.write('f', 'new')
  await world.time.run(1000)
  a.kernel.fs.release(handle)
  await converges(t, world, { f: 'new', moved: 'still writing' })
})
