// Slow, so `scripts/test --quick` leaves it out.
import { constants } from 'node:fs'
import t from 'tap'
import { apart, converges } from '../../sim/scene.js'
import { damageOn, noise } from '../../support/damage.js'

const MIB = 1024 * 1024
const RESERVE_BYTES = 256 * MIB
const OLD = noise(2 * MIB)
const FULL = { code: 'ENOSPC' }

const sizesInHistory = async (machine) =>
  (await machine.call('history', { path: 'file' })).map(({ size }) => size)

const scene = () => apart('ab', (kernel) => kernel.write('file', OLD))

/** Leaves `bytes` for content. */
function fill({ disk }, bytes = 0) {
  disk.foreignBytes += disk.freeBytes - RESERVE_BYTES - bytes
}

/** Opens the file, writes its beginning, and then meets a full disk. */
async function failToWrite(t, machine, flags, { meanwhile } = {}) {
  const { fs } = machine.kernel
  const { handle, node } = machine.kernel.open('file', constants.O_WRONLY | flags)
  fs.write(handle, 0, Buffer.from('start'))
  await meanwhile?.(node)
  fill(machine)
  t.throws(() => fs.write(handle, 5, Buffer.alloc(2 * MIB, 'x')), FULL)
  return handle
}

t.test('a rewrite that the disk cuts short leaves the whole file, here and on peers', async (t) => {
  const { world, a, b } = await scene()
  await world.heal()
  const handle = await failToWrite(t, a, constants.O_TRUNC)
  await world.time.run(30_000)
  t.ok((await b.read('file')) === OLD, 'while it is still open')
  a.kernel.fs.release(handle)
  await converges(t, world, { file: OLD })
  t.strictSame(await sizesInHistory(b), [OLD.length, 'start'.length], 'what was written is in history')
})

t.test('so does one whose writer or daemon dies', async (t) => {
  const { world, a } = await scene()
  await failToWrite(t, a, constants.O_TRUNC)
  await a.crash()
  await converges(t, world, { file: OLD })
})

t.test('so does one that was slow', async (t) => {
  const { world, a } = await scene()
  await world.heal()
  const handle = await failToWrite(t, a, constants.O_TRUNC, { meanwhile: () => world.time.run(30_000) })
  a.kernel.fs.release(handle)
  await converges(t, world, { file: OLD })
})

t.test('the whole file stays though history is given up meanwhile, to make room', async (t) => {
  const { world, a } = await scene()
  const handle = await failToWrite(t, a, constants.O_TRUNC, { meanwhile: () => world.time.run(30_000) })
  await a.call('config', { key: 'history-days', value: '0' })
  a.kernel.fs.release(handle)
  t.ok((await a.read('file')) === OLD)
})

t.test('peers keep the whole file throughout a long copy over it', async (t) => {
  const { world, a, b } = await scene()
  await world.heal()
  const { fs } = a.kernel
  const { handle } = a.kernel.open('file', constants.O_WRONLY | constants.O_TRUNC)
  await world.time.run(15_000)
  for (let piece = 0; piece < 6; piece++) {
    fs.write(handle, piece * MIB, Buffer.alloc(MIB, 'x'))
    await world.time.run(4000)
  }
  fill(a)
  t.throws(() => fs.write(handle, 6 * MIB, Buffer.alloc(2 * MIB, 'x')), FULL)
  t.ok((await b.read('file')) === OLD)
  fs.release(handle)
  await converges(t, world, { file: OLD })
  t.strictSame(await sizesInHistory(b), [OLD.length, 6 * MIB])
})

t.test('a log that was started afresh reaches peers once it has been open for ten minutes', async (t) => {
  const { world, a, b } = await scene()
  await world.heal()
  const { handle } = a.kernel.open('file', constants.O_WRONLY | constants.O_TRUNC)
  const burst = 'x'.repeat(2 * MIB)
  a.kernel.fs.write(handle, 0, Buffer.from(burst))
  await world.time.run(595_000)
  t.ok((await b.read('file')) === OLD)
  await world.time.run(10_000)
  t.ok((await b.read('file')) === burst)
  a.kernel.fs.write(handle, burst.length, Buffer.from('line'))
  await world.time.run(11_000)
  t.ok((await b.read('file')) === `${burst}line`)
})

t.test('a writer that tries again once there is room gets its file', async (t) => {
  const { world, a } = await scene()
  const handle = await failToWrite(t, a, constants.O_TRUNC)
  a.disk.foreignBytes = 0
  a.kernel.fs.write(handle, 5, Buffer.alloc(2 * MIB, 'x'))
  a.kernel.fs.release(handle)
  await converges(t, world, { file: 'start' + 'x'.repeat(2 * MIB) })
})

t.test('what a writer goes on with in place of the failed write is kept in history', async (t) => {
  const { world, a } = await scene()
  const handle = await failToWrite(t, a, constants.O_TRUNC)
  a.disk.foreignBytes = 0
  a.kernel.fs.write(handle, 5, Buffer.from(' result'))
  a.kernel.fs.release(handle)
  await converges(t, world, { file: OLD })
  t.strictSame(await sizesInHistory(a), [OLD.length, 'start result'.length])
})

/** A small write succeeds after a large one has failed, on a disk that is still too full for that. */
async function writeTrailer(t) {
  const { world, a, b } = await scene()
  const handle = await failToWrite(t, a, constants.O_TRUNC)
  a.disk.foreignBytes -= MIB
  a.kernel.fs.write(handle, 5, Buffer.from(' trailer'))
  return { world, a, b, handle }
}

for (const ending of ['closes', 'dies']) {
  t.test(`what a writer adds to a torn file before it ${ending} is kept in history`, async (t) => {
    const { world, a, handle } = await writeTrailer(t)
    if (ending === 'dies') await a.crash()
    else a.kernel.fs.release(handle)
    await converges(t, world, { file: OLD })
    const [, { version }] = await a.call('history', { path: 'file' })
    t.equal(atob((await a.call('read', { path: 'file', version, offset: 0 })).data), 'start trailer')
  })
}

t.test('fsync never succeeds for bytes that will not become the file', async (t) => {
  const continued = await writeTrailer(t)
  const sync = ({ world, a }) => world.time.finish(a.kernel.fs.sync(a.kernel.nodeOf('file')))
  await t.rejects(sync(continued), FULL)
  await continued.a.crash()
  await converges(t, continued.world, { file: OLD })

  const torn = await scene()
  const handle = await failToWrite(t, torn.a, constants.O_TRUNC)
  await t.rejects(sync(torn), FULL)
  torn.a.kernel.fs.release(handle)
  await converges(t, torn.world, { file: OLD })
})

t.test('a program that opens the file just as its rewrite is given up is sent to look again', async (t) => {
  const { a } = await scene()
  const handle = await failToWrite(t, a, constants.O_TRUNC)
  const node = a.kernel.nodeOf('file')
  a.kernel.fs.release(handle)
  t.throws(() => a.kernel.fs.open(node, constants.O_RDONLY), { code: 'ESTALE' })
})

t.test('writes in place, and writes that were synced, outlast a later failure', async (t) => {
  const inPlace = await scene()
  inPlace.a.kernel.fs.release(await failToWrite(t, inPlace.a, 0))
  await converges(t, inPlace.world, { file: 'start' + OLD.slice(5) })
  const { world, a } = await scene()
  const meanwhile = (node) => world.time.finish(a.kernel.fs.sync(node))
  a.kernel.fs.release(await failToWrite(t, a, constants.O_TRUNC, { meanwhile }))
  await converges(t, world, { file: 'start' })
})

t.test(
  'status names a full disk, and its remedy frees the space of deleted files so that sync resumes',
  async (t) => {
    const { world, a, b } = await scene()
    const arriving = noise(1.5 * MIB)
    fill(a)
    b.kernel.write('arriving', arriving)
    world.partition([a, b])
    await world.time.run(10_000)
    t.match(a.api.status().problems.join('\n'), /disk that holds the home is full.*30 days.*history-days 0/)
    t.ok((await a.read('file')) === OLD)
    a.kernel.remove('file')
    await world.time.run(5000)
    await a.call('config', { key: 'history-days', value: '0' })
    await world.heal()
    world.partition()
    t.ok((await a.read('arriving')) === arriving)
    t.equal(a.api.status().stores[0].missingFiles, 0)
  },
)

t.test('with not one byte free, closing and reading work, and all catches up afterwards', async (t) => {
  const { world, a, b } = await scene()
  await world.heal()
  const [kept, deleted] = ['kept', 'deleted'].map((name) => a.kernel.open(name, constants.O_WRONLY).handle)
  for (const handle of [kept, deleted]) a.kernel.fs.write(handle, 0, Buffer.from('text'))
  a.kernel.remove('deleted')
  a.disk.foreignBytes += a.disk.freeBytes
  for (const handle of [kept, deleted]) a.kernel.fs.release(handle)
  b.kernel.write('arriving', 'news')
  await world.time.run(130_000)
  t.ok((await a.read('file')) === OLD)
  a.disk.foreignBytes = 0
  await world.time.run(60_000)
  a.faults.length = 0
  await converges(t, world, { file: OLD, kept: 'text', arriving: 'news' })
  t.strictSame([a.api.status().problems, await damageOn(a)], [[], []])
})

t.test('status tells of an fsync that failed', async (t) => {
  const { world, a } = await scene()
  a.kernel.write('new', 'text')
  a.disk.onOperation = (kind) => {
    if (kind === 'fsync') throw Object.assign(new Error('I/O error'), { code: 'EIO' })
  }
  await t.rejects(world.time.finish(a.kernel.fs.sync(a.kernel.nodeOf('new'))), { code: 'EIO' })
  await world.time.run(130_000)
  t.match(a.api.status().problems.join('\n'), /disk failed to save.*mount again/)
  t.ok((await a.read('file')) === OLD)
})

t.test('a rewrite that fails goes back to the last save, though that was not published yet', async (t) => {
  const saved = noise(3 * MIB)
  for (const path of ['file', 'new']) {
    const { world, a } = await scene()
    const { fs } = a.kernel
    a.kernel.write(path, saved)
    await world.time.finish(fs.beforeChanging(a.kernel.nodeOf(path), 'emptying'))
    const { handle } = a.kernel.open(path, constants.O_WRONLY | constants.O_TRUNC)
    fs.write(handle, 0, Buffer.from('start'))
    fill(a)
    t.throws(() => fs.write(handle, 5, Buffer.alloc(2 * MIB, 'x')), FULL)
    fs.release(handle)
    await converges(t, world, { file: OLD, [path]: saved })
  }
})
