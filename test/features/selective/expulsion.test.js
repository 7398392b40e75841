import { constants } from 'node:fs'
import t from 'tap'
import { seededBytes } from '../../support/seeded.js'
import { apart, holdDownloads } from '../../sim/scene.js'

const prepare = (kernel) => [kernel.mkdir('d'), kernel.write('d/f', 'only copy')]

t.test('an edit to a file that had yet to arrive counts as a last copy', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.mkdir('d'))
  const release = holdDownloads(b)
  a.kernel.write('d/f', seededBytes(2e6))
  await world.heal()
  const { handle, node } = b.kernel.open('d/f', constants.O_RDWR)
  await world.time.finish(b.kernel.fs.beforeChanging(node))
  b.kernel.fs.write(handle, 2e6, Buffer.from('mine'))
  b.device.fs.versionWriter.published.on(() => world.partition())
  b.kernel.fs.release(handle)
  await world.quiet()
  await t.rejects(b.call('expel', { path: 'd' }), /no connected device has 1 file \(d\/f\)/)
  release()
  await world.heal()
  for (const machine of [a, b]) t.equal((await machine.read('d/f')).slice(2e6), 'mine')
})

t.test(
  'an edit that another device moves beneath an expelled folder is kept until a peer has it',
  async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => [kernel.mkdir('d'), kernel.write('f', 'first')])
    await b.call('expel', { path: 'd' })
    b.kernel.write('f', 'edited')
    a.kernel.rename('f', 'd/f')
    const release = holdDownloads(a)
    await world.heal()
    await world.time.run(3600_000)
    release()
    await world.quiet()
    t.strictSame(await a.tree(), { d: null, 'd/f': 'edited' })
    t.strictSame(await b.tree(), {})
  },
)

t.test('admitting a path beneath an expelled folder brings back that path alone', async (t) => {
  const { world, b } = await apart('ab', (kernel) => [prepare(kernel), kernel.write('d/g', 'other')])
  await world.heal()
  await b.call('expel', { path: 'd' })
  await b.call('admit', { path: 'd/f' })
  await world.quiet()
  t.strictSame(await b.tree(), { d: null, 'd/f': 'only copy' })
  t.strictSame(b.api.expelled(), ['d/g'])
})
