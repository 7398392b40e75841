// Slow, so `scripts/test --quick` leaves it out.
/** A passing shortage of descriptors or memory is no failed disk. */
import { execFileSync } from 'node:child_process'
import fs, { constants } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { probeDatabase } from '../../dist/app/daemon/probe.js'
import { EMPTY } from '../../dist/model/content.js'
import { encodeChanges } from '../../dist/db/changes.js'
import { LmdbBackend } from '../../dist/db/lmdb-backend.js'
import { Spare } from '../../dist/db/spare.js'
import { noise } from '../support/damage.js'
import { World } from '../sim/world.js'
import { Rig, temporaryFolder } from '../support/rig.js'

const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOMEM']

const errorOf = (code) => Object.assign(new Error(`${code} in a test`), { code })

function unlessShortage(error) {
  if (!SHORTAGES.includes(error.code)) throw error
}

/** Has the disk fail to fsync the files whose names begin so, each with the given code. */
function failFsyncs(rig, codes) {
  rig.disk.onOperation = (kind, name) => {
    const [, code] = Object.entries(codes).find(([start]) => name.startsWith(start)) ?? []
    if (kind === 'fsync' && code) throw errorOf(code)
  }
}

for (const name of ['.', 'segment', 'journal']) {
  t.test(`an fsync of "${name}" that was refused is made up for by the next`, async (t) => {
    const rig = new Rig()
    const draft = rig.contents.createDraft(EMPTY)
    draft.write(0, Buffer.from('promised'))
    failFsyncs(rig, { [name]: 'ENOMEM' })
    await t.rejects(rig.database.durable(), { code: 'ENOMEM' })
    const fsynced = []
    rig.disk.onOperation = (kind, file) => kind === 'fsync' && fsynced.push(file)
    await rig.database.durable()
    t.ok(fsynced.some((file) => file.startsWith(name)))
    rig.losePower()
    t.equal(String(rig.contents.openDraft(draft.id).read(0, 8)), 'promised')
    t.strictSame(rig.env.warnings, [])
  })
}

t.test('a shortage does not hide a real failure in the same round of fsyncs', async (t) => {
  const rig = new Rig()
  rig.contents.createDraft(EMPTY).write(0, Buffer.from('lost'))
  failFsyncs(rig, { '.': 'EMFILE', segment: 'EIO' })
  await t.rejects(rig.database.durable(), { code: 'EIO' })
  failFsyncs(rig, {})
  await t.rejects(rig.database.durable(), { code: 'EIO' })
})

/** Leaves this process no descriptor until the result is called. */
function takeAllDescriptors() {
  execFileSync('prlimit', ['--pid', process.pid, '--nofile=256:'])
  const taken = []
  try {
    for (;;) taken.push(fs.openSync('/dev/null', 'r'))
  } catch (error) {
    unlessShortage(error)
  }
  return () => taken.forEach((descriptor) => fs.closeSync(descriptor))
}

t.test('the database is written, in order, although its thread cannot start', async (t) => {
  const folder = temporaryFolder()
  const backend = new LmdbBackend(join(folder, 'database.mdb'), new Spare(join(folder, 'spare')))
  const batch = (text, ...keys) => encodeChanges(keys.map((key) => ({ key, value: Buffer.from(text) })))
  const giveBack = takeAllDescriptors()
  try {
    const written = backend.write(batch('first', 'a', 'b'))
    backend.writeSync(batch('second', 'b'))
    await written
  } finally {
    giveBack()
  }
  await backend.write(batch('third', 'c'))
  t.strictSame(
    ['a', 'b', 'c'].map((key) => String(backend.get(key))),
    ['first', 'second', 'third'],
  )
  await backend.close()
})

t.test('a check of the database that cannot start is not taken for a damaged database', async (t) => {
  const folder = temporaryFolder()
  const giveBack = takeAllDescriptors()
  const probed = probeDatabase(folder)
  giveBack()
  await t.rejects(probed, /descriptors or memory are short \(EMFILE\)/)
})

t.test('fsck does not take a shortage for damage', async (t) => {
  const a = await new World(1).add('a')
  a.kernel.write('large', noise(600_000))
  await a.publish()
  for (let refused = 1, result; !result; refused++) {
    await a.crash()
    await a.world.quiet()
    let reads = 0
    a.disk.onOperation = (kind) => {
      if (kind === 'read' && ++reads === refused) throw errorOf('EMFILE')
    }
    result = await a.call('fsck', { repair: true }).catch(unlessShortage)
    if (result) t.strictSame([result.damage, result.repaired, reads], [[], [], refused - 1])
    a.disk.onOperation = () => {}
  }
})

/** Two devices write files whose names begin with `prefix`. Returns those whose writes were acknowledged. */
async function work(world, prefix) {
  const { time, machines } = world
  const [a, b] = machines
  const written = {}
  async function write({ kernel }, name, { sync = false } = {}) {
    const path = `${prefix} ${name}`
    let file
    try {
      file = kernel.open(path, constants.O_WRONLY)
      await kernel.fs.write(file.handle, 0, Buffer.from(path))
      written[path] = path
      if (sync) await time.finish(kernel.fs.sync(file.node))
    } catch (error) {
      unlessShortage(error)
    }
    if (file) kernel.fs.release(file.handle)
    await time.run(600)
  }
  await a.read('old').catch(unlessShortage)
  await write(a, 'closed')
  await write(b, 'remote')
  await write(a, 'synced', { sync: true })
  await world.quiet()
  return written
}

async function lostOn(machine, files) {
  const lost = []
  for (const [path, text] of Object.entries(files))
    if ((await machine.read(path).catch(String)) !== text) lost.push(`${path} is lost on ${machine.name}`)
  return lost
}

// Each disk operation is refused in turn, and every fourth is also the start of a longer shortage.
for (const [lastsMs, step] of [
  [0, 1],
  [1500, 4],
]) {
  t.test(`a shortage of ${lastsMs} ms does no lasting harm, wherever it begins`, async (t) => {
    const world = await World.linked(1, ['a', 'b'])
    const { time, machines } = world
    const [a, b] = machines
    a.kernel.write('old', 'old')
    await world.quiet()
    const complaints = []
    let refused = 0
    let beganMs
    // The last round is the one that ends before it reaches the operation to refuse.
    do {
      let count = 0
      beganMs = undefined
      refused += step
      a.disk.onOperation = () => {
        if (++count === refused) beganMs = time.now
        if (count === refused || time.now < beganMs + lastsMs) throw errorOf(SHORTAGES[refused % 3])
      }
      const files = { ...(await work(world, refused)), old: 'old' }
      a.disk.onOperation = () => {}
      const { problems, sync } = a.api.status()
      const found = [...problems, ...(sync === 'in-sync' ? [] : [sync]), ...(await lostOn(b, files))]
      a.kernel.write('afterwards', (files.afterwards = String(refused)))
      await a.crash()
      await world.quiet()
      found.push(...(await lostOn(a, files)))
      complaints.push(...found.map((complaint) => `operation ${refused}: ${complaint}`))
    } while (beganMs !== undefined)
    t.strictSame(complaints, [])
    t.ok(refused > 30, 'the work has that many disk operations')
    t.strictSame((await a.call('fsck', { repair: false })).damage, [])
  })
}

t.test('a device that is too short to serve a link is not dialled without pause', async (t) => {
  const world = await World.linked(1, ['a', 'b'])
  const [a, b] = world.machines
  world.partition()
  b.kernel.write('f', 'news')
  await world.quiet()
  // Every link brings a message whose handling meets the shortage.
  const endShortage = a.device.sync.exchange.peerOpenedStore.on(() => {
    throw errorOf('ENFILE')
  })
  let links = 0
  b.device.sync.peers.linked.on(() => links++)
  world.partition(world.machines)
  await world.time.run(10_000)
  t.ok(links > 1 && links <= 11, `${links} links in ten seconds`)
  endShortage()
  await world.heal()
  t.equal(await a.read('f'), 'news')
})
