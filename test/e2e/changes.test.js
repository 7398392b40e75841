import t from 'tap'
import { cluster, fingerprint, settle } from './harness.js'

const FILL = 'mkdir -p "$1/inner"; for n in $(seq 20); do head -c 300000 /dev/urandom > "$1/inner/$n"; done'

t.test('renaming a folder sends no content', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  await a.sh(FILL, 'before')
  await settle(a, b)
  const expected = await fingerprint(a, 'before')
  const { traffic: earlier } = await b.json('status')
  t.ok(earlier.contentBytesReceived >= 6_000_000)

  await a.sh('mv before after')
  await settle(a, b)
  t.equal(await b.sh('ls'), 'after\n')
  t.equal(await fingerprint(b, 'after'), expected)
  const { traffic } = await b.json('status')
  t.equal(traffic.contentBytesReceived, earlier.contentBytesReceived)
  t.ok(traffic.bytesReceived - earlier.bytesReceived < 20_000)
})

t.test('a delete reaches a device that was offline', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  await a.sh(`${FILL}; echo stays > kept; echo goes > file`, 'folder')
  await settle(a, b)
  await b.unmount()
  await a.sh('rm -r folder file')
  await b.mount()
  await settle(a, b)
  for (const device of [a, b]) t.equal(await device.sh('ls -A; cat kept'), 'kept\nstays\n')
})

t.test('a pause holds changes back, also across a restart, until resume', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  await b.run('pause')
  await b.unmount()
  await b.mount()
  await a.sh('echo news > file')
  t.match(await a.json('wait', '--timeout', '120'), { offline: ['b'] })
  t.match(await b.json('status'), { paused: true, peers: [{ name: 'a', connected: false }] })
  t.equal(await b.sh('ls'), '')
  await b.run('resume')
  await settle(a, b)
  t.equal(await b.sh('cat file'), 'news\n')
})

t.test('expel takes a subtree off one device alone, and admit brings it back up to date', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  await a.sh(`${FILL}; echo stays > kept`, 'folder')
  await settle(a, b)
  const original = await fingerprint(a, 'folder')
  const { storage } = await b.json('status')

  await b.run('expel', b.path('folder'))
  await settle(a, b)
  t.equal(await b.sh('ls'), 'kept\n')
  t.strictSame(await b.json('expel'), ['folder'])
  t.match(await b.json('status', b.path('folder/inner/1')), { presence: 'expelled' })
  t.ok((await b.json('status')).storage.contentBytes <= storage.contentBytes - 6_000_000, 'space is freed')
  await t.rejects(b.sh('mkdir folder'), 'the name cannot be overwritten')
  t.equal(await fingerprint(a, 'folder'), original)

  await a.sh('cd folder; echo new > added; echo changed > inner/1; rm inner/2; mv inner/3 moved')
  await settle(a, b)
  t.equal(await b.sh('ls'), 'kept\n')
  await b.sh('bbfs admit folder')
  await settle(a, b)
  t.equal(await fingerprint(b, 'folder'), await fingerprint(a, 'folder'))
  t.equal(await b.sh('cat folder/added folder/inner/1'), 'new\nchanged\n')
})

t.test('expel refuses to drop the only copy', async (t) => {
  const { a } = await cluster(t, ['a'])
  await a.sh('mkdir folder; echo precious > folder/file')
  t.match(await a.attempt('expel', a.path('folder')), { code: 1, stderr: /--force/ })
  t.equal(await a.sh('cat folder/file'), 'precious\n')
})
