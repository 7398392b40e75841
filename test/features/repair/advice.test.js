// Slow, so `scripts/test --quick` leaves it out.
import fs, { promises } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { describeShortfall, remedies } from '../../../dist/app/cli/commands/repair.js'
import { describePath } from '../../../dist/app/cli/commands/status.js'
import { realEnvironment } from '../../../dist/app/daemon/environment.js'
import { Home } from '../../../dist/app/daemon/home.js'
import { checkDatabase } from '../../../dist/app/daemon/offline.js'
import { openRealDisk } from '../../../dist/db/real-disk.js'
import { openStorage } from '../../../dist/engine/open-storage.js'
import { apart } from '../../sim/scene.js'
import { damageOn, exportFrom, noise, rot } from '../../support/damage.js'

const FILES = { one: noise(1000), two: noise(2000), sound: noise(100) }

async function scene(...damaged) {
  const made = await apart('ab', (kernel) => {
    for (const [path, text] of Object.entries(FILES)) kernel.write(path, text)
  })
  await made.a.crash()
  for (const path of damaged) rot(made.a, FILES[path])
  return made
}

async function adviceOn(machine) {
  return remedies((await machine.call('fsck', { repair: true })).causes, true, true).join('\n')
}

t.test('after a damaged journal, export warns and fsck advises no repair', async (t) => {
  const { a } = await scene()
  const out = t.testdir()
  t.equal(describeShortfall(await exportFrom(a, join(out, 'before'))), '')
  for (const name of ['x', 'y', 'z']) a.kernel.mkdir(name)
  const [, { bytes }] = [...a.disk.files].findLast(([name]) => name.startsWith('journal-'))
  bytes[bytes.length >> 1] ^= 1
  await a.crash()
  t.match(describeShortfall(await exportFrom(a, join(out, 'after'))), /^A journal was damaged/)
  t.match(await adviceOn(a), /^Check your latest work, then delete the copy[^\n]*$/)
})

t.test('status names damage by path, and forgets it once the same bytes are written again', async (t) => {
  const { world, a } = await scene('one', 'two')
  const statusOf = (path) => a.call('pathStatus', { path })
  t.equal((await damageOn(a, true)).length, 2)
  t.match(describePath(await statusOf('one')).join('\n'), /Attention +The disk has damaged/)
  t.strictSame([(await statusOf('')).damaged, (await statusOf('sound')).damaged], [true, false])
  a.kernel.write('one', FILES.one)
  await world.quiet()
  await world.time.run(1000)
  t.match(a.api.status().problems, [/damaged "two"\./])
  a.kernel.write('two', FILES.two)
  await world.quiet()
  await world.time.run(1000)
  t.match(a.api.status(), { problems: { length: 0 }, stores: [{ missingFiles: 0 }] })
  t.equal((await statusOf('one')).damaged, false)
  t.strictSame([await damageOn(a), await a.tree()], [[], FILES])
})

t.test('export points to fsck for damage', async (t) => {
  const { a } = await scene('one')
  const result = await exportFrom(a, t.testdir())
  t.strictSame(result.failed, [{ path: 'one', problem: 'its content is damaged' }])
  t.equal(
    describeShortfall(result),
    '1 item could not be written. There is damage in the home: run `bbfs fsck`.',
  )
})

t.test('export tells absent content from a full destination', async (t) => {
  const { a } = await scene()
  const out = t.testdir()
  const { replica } = a
  const content = replica.objects.reload(a.row('two')).shown.body.content
  await a.call('evict', { path: 'two', force: true })
  await a.world.time.run(3600_000)
  t.notOk(replica.contents.chunks.storesOf(content.hash))
  t.match(await exportFrom(a, join(out, 'absent')), {
    failed: [{ path: 'two', problem: 'its content is not on this device' }],
    causes: { 0: 'absent', length: 1 },
  })
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC', syscall: 'open' })
  t.capture(promises, 'open', () => Promise.reject(full))
  t.strictSame((await exportFrom(a, join(out, 'full'))).causes, ['destination'])
})

t.test('a damaged old version needs no restore, and leaves with history', async (t) => {
  const { world, a } = await scene('one', 'two')
  t.match(await adviceOn(a), /bbfs restore/)
  a.kernel.write('one', 'newer')
  a.kernel.remove('two')
  await world.quiet()
  t.match(await adviceOn(a), /^The current files are sound.*history-days[^\n]*$/)
  await a.call('config', { key: 'history-days', value: '0' })
  await world.time.run(60_000)
  t.strictSame(await damageOn(a), [])
})

const FAULTS = {
  missing: [(file) => fs.rmSync(file), /missing or empty.*fsck --repair/],
  'cut short': [(file) => fs.truncateSync(file, 8192), /cannot be read.*fsck --repair/],
}

for (const [how, [damage, message]] of Object.entries(FAULTS)) {
  t.test(`doctor's check names a database that is ${how}`, async (t) => {
    const home = new Home(t.testdir())
    t.equal(await checkDatabase(home), false)
    home.create()
    await openStorage(openRealDisk(home.path('data')), realEnvironment({ info() {}, warn() {} })).close()
    t.equal(await checkDatabase(home), true)
    damage(join(home.path('data'), 'database.mdb'))
    await t.rejects(checkDatabase(home), message)
  })
}
