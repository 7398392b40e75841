import { readFileSync } from 'node:fs'
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { cluster, mountWithTripwire, until } from './harness.js'

const { a, b, sandbox } = await cluster(t, ['a', 'b'], { mounted: false })
const PROBLEM = /^An internal check failed: expected that the tripwire.*Restart bbfs.*bbfs fsck --repair/

async function mountFailingIn(device, module, path) {
  await mountWithTripwire(sandbox, device, { module, path, call: 1, fault: 'assertion' })
  return device.pid
}

async function livesAndTells(t, device, pid) {
  await until(async () => (await device.call('status')).problems.length > 0)
  t.match(await device.json('status'), { pid, problems: { length: 1, 0: PROBLEM } })
  t.match(readFileSync(join(device.home, 'daemon.log'), 'utf8'), /the tripwire is not touched\n +at /)
  await writeFile(device.path('later'), 'text')
  t.equal(await readFile(device.path('later'), 'utf8'), 'text')
  t.strictSame((await device.call('fsck', { repair: false })).damage, [])
}

t.test('an assertion that fails in a file operation undoes the operation, and shows in status', async (t) => {
  const pid = await mountFailingIn(a, 'tree/editor.js', 'Editor.prototype.touch')
  await t.rejects(mkdir(a.path('folder')), { code: 'EIO' })
  t.notOk((await readdir(a.mountpoint)).includes('folder'))
  await livesAndTells(t, a, pid)
})

t.test('an assertion that fails in a timer, where nothing catches it, does not end the daemon', async (t) => {
  const pid = await mountFailingIn(b, 'files/publisher.js', 'Publisher.prototype.publishBatch')
  await writeFile(b.path('file'), 'text')
  await livesAndTells(t, b, pid)
})
