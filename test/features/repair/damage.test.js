import t from 'tap'
import { apart, converges } from '../../sim/scene.js'
import { damageOn, noise, rot, segmentsOf } from '../../support/damage.js'

const FILES = { big: noise(600_000), small: noise(100) }
const DAMAGED = [{ path: 'big', problem: 'its content is damaged' }]

async function scene() {
  const made = await apart('ab', (kernel) => {
    for (const [path, text] of Object.entries(FILES)) kernel.write(path, text)
  })
  await made.a.crash()
  return made
}

const rotBig = (machine) => rot(machine, FILES.big.slice(300_000, 300_016))

t.test('a flipped bit gives EIO, is named, is no delete, and is fetched again unread', async (t) => {
  const { world, a, b } = await scene()
  const { version } = a.api.status().stores[0]
  t.strictSame(await damageOn(a), [])
  rotBig(a)
  t.strictSame(await damageOn(a), DAMAGED)
  t.strictSame(await damageOn(a, true), DAMAGED, 'nobody is there to repair from')
  await t.rejects(a.read('big'), { code: 'EIO' })
  t.match(a.api.status().problems, [/damaged "big"/])
  await a.call('config', { key: 'history-days', value: '0' })
  await world.heal()
  t.strictSame(await damageOn(a), [])
  t.match(a.api.status(), { problems: { length: 0 }, stores: [{ version, missingFiles: 0 }] })
  t.ok(a.api.status().traffic.contentBytesReceived <= 256 * 1024, 'only the bad chunk came')
  world.partition()
  for (const machine of [a, b]) t.strictSame(await machine.tree(), FILES)
})

t.test('rot in a file that nobody reads is found and mended', async (t) => {
  const { world, a } = await scene()
  rotBig(a)
  await world.heal()
  await world.time.run(20 * 60_000)
  world.partition()
  t.strictSame(await a.tree(), FILES)
})

t.test('the files of a missing segment come back after a restart, unread', async (t) => {
  const { world, a } = await scene()
  for (const name of segmentsOf(a)) a.disk.files.delete(name)
  await a.crash()
  await world.heal()
  world.partition()
  t.strictSame(await a.tree(), FILES)
  t.strictSame(await damageOn(a), [])
})

t.test('fsck saves what lay in a segment that was deleted under the daemon', async (t) => {
  const { a } = await scene()
  await a.read('small')
  for (const name of segmentsOf(a)) a.disk.files.delete(name)
  t.strictSame(await damageOn(a), [])
  await a.crash()
  t.strictSame(await a.tree(), FILES)
})

t.test('two devices with different damage mend each other', async (t) => {
  const { world, a, b } = await scene()
  rotBig(a)
  rot(b, FILES.big.slice(0, 16))
  for (const machine of [a, b]) t.strictSame(await damageOn(machine), DAMAGED)
  await world.heal()
  for (const machine of [a, b]) t.strictSame(await damageOn(machine), [])
  await converges(t, world, FILES)
})

t.test('a damaged copy is not passed on', async (t) => {
  const { world, a, b } = await scene()
  const text = noise(1000)
  a.kernel.write('new', text)
  await a.publish()
  rot(a, text)
  await world.heal()
  await t.rejects(b.read('new'), { code: 'EIO' })
  t.match(a.api.status().problems, [/damaged "new"/])
})

t.test('fsck --repair fetches an old version, and lists a file that its folder had lost', async (t) => {
  const { world, a } = await scene()
  await world.heal()
  a.kernel.write('small', 'newer')
  await world.quiet()
  rot(a, FILES.small)
  const { store, slot } = a.row('big')
  a.replica.database.transact(() => a.replica.rows.setCandidates(store, slot, []))
  const found = await damageOn(a)
  t.strictSame(found.map(({ path, problem }) => `${path}: ${problem}`).sort(), [
    'big: its folder does not list it',
    'small: an old version is damaged',
  ])
  t.strictSame(await a.call('fsck', { repair: true }).then((it) => [it.repaired, it.damage]), [found, []])
  t.strictSame(await a.tree(), { ...FILES, small: 'newer' })
})

t.test('a damaged journal shows in status and in fsck', async (t) => {
  const { a } = await scene()
  for (const name of ['one', 'two', 'three']) a.kernel.mkdir(name)
  const [, { bytes }] = [...a.disk.files].findLast(([name]) => name.startsWith('journal-'))
  bytes[bytes.length >> 1] ^= 1
  await a.crash()
  t.match(a.api.status().problems, [/journal was damaged.*damaged-journal-/])
  t.match(await damageOn(a), [{ path: null, problem: /journal was damaged/ }])
})

t.test('a device does not vouch for a copy that has rotted unnoticed', async (t) => {
  const { world, a, b } = await scene()
  rotBig(a)
  await world.heal()
  await b.call('expel', { path: 'big', force: false }).catch(() => undefined)
  await world.quiet()
  t.ok((await a.read('big')) === FILES.big)
})
