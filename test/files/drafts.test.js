import { constants } from 'node:fs'
import t from 'tap'
import { sha256 } from '../../dist/model/ids.js'
import { seededBytes } from '../support/seeded.js'
import { apart, converges } from '../sim/scene.js'

const { O_RDWR, O_TRUNC, O_WRONLY } = constants
const LARGE = seededBytes(600_000).toString('latin1')
const bytes = (text) => Buffer.from(text, 'latin1')

async function withShares() {
  const scene = await apart('ab', (kernel) => [
    kernel.mkdir('S'),
    kernel.mkdir('T'),
    kernel.write('S/f', 'old'),
  ])
  for (const path of ['S', 'T']) await scene.a.call('share', { path, role: 'editor' })
  await scene.world.heal()
  return scene
}

for (const ending of ['closes it', 'crashes']) {
  t.test(
    `a write outlasts its file's move to another share and back, when the writer ${ending}`,
    async (t) => {
      const { world, a, b } = await withShares()
      const { handle } = b.kernel.open('S/f', O_WRONLY | O_TRUNC)
      b.kernel.fs.write(handle, 0, bytes('new'))
      await world.time.finish(a.kernel.rename('S/f', 'T/f'))
      await world.time.run(3000)
      await world.time.finish(b.kernel.rename('T/f', 'S/f'))
      b.kernel.fs.write(handle, 3, bytes('er'))
      if (ending === 'crashes') await b.crash()
      else b.kernel.fs.release(handle)
      await converges(t, world, { S: null, 'S/f': 'newer', T: null })
    },
  )

  t.test(`a draft whose file has gone from the device is recovered, when the writer ${ending}`, async (t) => {
    const { world, a } = await apart('ab', (kernel) => [kernel.mkdir('d'), kernel.write('d/f.txt', 'old')])
    const { handle } = a.kernel.open('d/f.txt', O_RDWR)
    a.kernel.fs.write(handle, 3, bytes(' and new'))
    // This is what clearing a store does to each of its files.
    const { database, rows } = a.replica
    const row = a.row('d/f.txt')
    database.transact(() => {
      rows.renumber(row)
      rows.forgetInode(row.inode)
    })
    t.throws(() => a.kernel.fs.write(handle, 0, bytes('late')), { code: 'ESTALE' })
    if (ending === 'crashes') await a.crash()
    else a.kernel.fs.release(handle)
    await converges(t, world, { d: null, 'd/f.txt': 'old', 'f (recovered).txt': 'old and new' })
  })
}

t.test('the failed rewrite of an ignored file is kept beside it, and stays on this device', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('.bbfsignore', 'secret'))
  a.kernel.write('secret', 'old')
  await world.quiet()
  const { handle } = a.kernel.open('secret', O_WRONLY | O_TRUNC)
  a.kernel.fs.write(handle, 0, bytes('start'))
  a.disk.foreignBytes += a.disk.freeBytes - 256 * 1024 * 1024
  t.throws(() => a.kernel.fs.write(handle, 5, Buffer.alloc(2 ** 21, 'x')), { code: 'ENOSPC' })
  a.disk.foreignBytes = 0
  a.kernel.fs.release(handle)
  await world.heal()
  t.strictSame(await a.tree(), { '.bbfsignore': 'secret', secret: 'old', 'secret (recovered)': 'start' })
  t.strictSame(b.kernel.list(), ['.bbfsignore'])
})

t.test('a share does not serve a draft that was recovered outside it', async (t) => {
  const { world, a, b } = await withShares()
  const { handle } = a.kernel.open('S/f', O_WRONLY | O_TRUNC)
  a.kernel.fs.write(handle, 0, bytes('start'))
  a.disk.foreignBytes += a.disk.freeBytes - 256 * 1024 * 1024
  t.throws(() => a.kernel.fs.write(handle, 5, Buffer.alloc(2 ** 21, 'x')), { code: 'ENOSPC' })
  a.disk.foreignBytes = 0
  const { store } = b.row('S/f')
  b.kernel.remove('S/f')
  await world.quiet()
  a.kernel.fs.release(handle)
  await converges(t, world, { S: null, T: null, 'f (recovered)': 'start' })
  const share = b.replica.stores.get(store)
  const [peer] = b.device.sync.peers.in(share)
  const query = { store: share.id, hashes: [sha256('old'), sha256('start')] }
  t.strictSame((await world.time.finish(peer.request('has', query))).answers, [true, false])
})

t.test('the long name of a recovered file is cut between UTF-8 characters', async (t) => {
  const utf8 = (text) => Buffer.from(text).toString('latin1')
  const name = utf8(`${'😀'.repeat(62)}.txt`)
  const { world, a } = await apart('a', (kernel) => kernel.write('.bbfsignore', '*.txt'))
  a.kernel.write(name, 'old')
  for (const text of ['first', 'second']) {
    await world.quiet()
    const { handle } = a.kernel.open(name, O_WRONLY | O_TRUNC)
    a.kernel.fs.write(handle, 0, bytes(text))
    a.disk.foreignBytes += a.disk.freeBytes - 256 * 1024 * 1024
    t.throws(() => a.kernel.fs.write(handle, 6, Buffer.alloc(2 ** 21, 'x')), { code: 'ENOSPC' })
    a.disk.foreignBytes = 0
    a.kernel.fs.release(handle)
  }
  await world.quiet()
  t.strictSame(await a.tree(), {
    '.bbfsignore': '*.txt',
    [name]: 'old',
    [utf8(`${'😀'.repeat(59)} (recovered).txt`)]: 'first',
    [utf8(`${'😀'.repeat(59)} (recov 2`)]: 'second',
  })
  const numbered = a.replica.entries.unusedName(a.replica.objects.rootFolder(), name)
  t.equal(numbered, utf8(`${'😀'.repeat(60)} 2`), 'so is a name that gets a number')
})

async function evicted() {
  const scene = await apart('ab', (kernel) => kernel.write('f', bytes(LARGE)))
  await scene.world.heal()
  await scene.b.call('evict', { path: 'f' })
  return scene
}

t.test('offline, an evicted file can be rewritten and cannot be changed in place', async (t) => {
  const { world, b } = await evicted()
  world.partition()
  const { fs } = b.kernel
  const { handle, node } = b.kernel.open('f', O_RDWR)
  await t.rejects(world.time.finish(fs.beforeChanging(node)), { code: 'EIO' })
  t.throws(() => fs.write(handle, LARGE.length, bytes('more')), { code: 'EIO' })
  t.throws(() => fs.setAttributes(node, { size: 10 }), { code: 'EIO' })
  fs.release(handle)
  t.equal(b.kernel.stat('f').size, LARGE.length)
  b.kernel.write('f', 'anew')
  await converges(t, world, { f: 'anew' })
})

t.test('an append to an evicted file is whole, though every other device drops its base', async (t) => {
  const { world, a, b } = await evicted()
  await b.call('config', { key: 'cache-size', value: '0' })
  const { fs } = b.kernel
  const { handle, node } = b.kernel.open('f', O_RDWR)
  await world.time.finish(fs.beforeChanging(node))
  await world.time.run(2000)
  world.partition()
  fs.write(handle, LARGE.length, bytes('more'))
  fs.release(handle)
  a.kernel.write('f', 'other')
  await world.quiet()
  await a.call('config', { key: 'history-days', value: '0' })
  await converges(t, world, { f: [`${LARGE}more`, 'other'].sort() })
})

for (const [kind, flags] of Object.entries({ rewrite: O_TRUNC, 'change in place': 0 })) {
  t.test(`no question publishes an open ${kind}`, async (t) => {
    const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'good copy'))
    await world.heal()
    const { handle } = a.kernel.open('f', O_WRONLY | flags)
    a.kernel.fs.write(handle, 0, bytes('half'))
    for (const question of ['history', 'trash', 'read', 'pathStatus'])
      await a.call(question, { path: 'f', offset: 0 })
    await world.time.run(2000)
    t.equal(await b.read('f'), 'good copy')
    a.kernel.fs.write(handle, 4, bytes(' and rest'))
    a.kernel.fs.release(handle)
    t.equal((await a.call('history', { path: 'f' })).length, 2, 'a file that was just closed is listed')
    await converges(t, world, { f: 'half and rest' })
  })
}

t.test('a rewrite waits for its own close or fsync, and not for a command or another program', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('f', 'old'))
  await world.heal()
  const { fs } = a.kernel
  const holder = a.kernel.open('f', O_RDWR)
  const rewrite = async (text, expected) => {
    const { handle } = a.kernel.open('f', O_WRONLY | O_TRUNC)
    fs.write(handle, 0, bytes(text))
    fs.release(a.kernel.open('f', O_WRONLY).handle)
    await a.call('wait')
    await world.time.run(60_000)
    t.equal(await b.read('f'), expected)
    return handle
  }
  fs.release(await rewrite('closed', 'old'))
  await world.time.run(1000)
  await rewrite('synced', 'closed')
  await world.time.finish(fs.sync(holder.node))
  await world.time.run(1000)
  t.equal(await b.read('f'), 'synced')
})
