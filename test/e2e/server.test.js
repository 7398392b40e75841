import { rmSync } from 'node:fs'
import t from 'tap'
import { cluster, fingerprint, settle, until } from './harness.js'

const MIB = 1024 * 1024
const serve = (device) => device.run('server', '--name', device.name)
const enroll = async (user, server) => server.run('join', (await user.json('enroll')).code)
const stored = async (device) => (await device.call('status')).storage.contentBytes
const received = async (device) => (await device.call('status')).traffic.contentBytesReceived

t.test('two users and a server', async (t) => {
  const { a, b, s, fresh, sandbox } = await cluster(t, ['a', 'b', 's', 'fresh'], { mounted: false })
  await Promise.all([a.mount(), b.mount(), serve(s)])
  await Promise.all([enroll(a, s), enroll(b, s)])
  await a.sh('echo private > own; ln -s own link; mkdir team; head -c 100M /dev/urandom > team/big')
  await b.run('join', (await a.json('share', a.path('team'))).code)
  await settle(a, b, s)

  await t.test('a shared file is stored once', async (t) => {
    const bytes = Number((await b.sh('du -sb "$1" | cut -f1', s.home)).trim())
    t.ok((await stored(s)) > 100 * MIB && bytes < 110 * MIB, `${bytes} bytes on disk`)
    t.notOk(sandbox.mounts().includes(s.mountpoint))
    t.match(await s.attempt('mount', s.mountpoint), { code: 1, stderr: /already running/ })
  })

  await t.test('devices that are never online together converge through it', async (t) => {
    for (const [on, off] of [
      [a, b],
      [b, a],
      [a, b],
      [b, a],
    ]) {
      await off.run('pause')
      await on.run('resume')
      await settle(on, s)
      await on.sh(`echo ${on.name} >> team/turns`)
      await settle(on, s)
    }
    t.equal(await b.sh('cat team/turns; ls'), 'a\nb\na\nb\nteam\n')
    await b.run('pause')
    await a.run('resume')
    await settle(a, s)
    t.equal(await a.sh('cat team/turns'), 'a\nb\na\nb\n')
  })

  await t.test('a user whose devices are all wiped gets everything back, within a rate limit', async (t) => {
    const expected = await fingerprint(a, '.')
    const { key, delivered } = await a.json('recovery-key')
    t.ok(delivered)
    await a.unmount()
    rmSync(a.home, { recursive: true })
    await s.run('config', 'upload-limit', '4MB')
    await fresh.mount()
    await fresh.run('recover', ...key.toLowerCase().split('-'))

    const sample = async (least) => {
      let bytes
      await until(async () => (bytes = await received(fresh)) >= least)
      return { bytes, ms: performance.now() }
    }
    const first = await sample(2e6)
    const last = await sample(first.bytes + 40e6)
    const rate = ((last.bytes - first.bytes) / (last.ms - first.ms)) * 1000
    t.ok(Math.abs(rate / 4e6 - 1) < 0.15, `${Math.round(rate)} bytes a second`)
    await s.run('config', 'upload-limit', 'off')
    await settle(fresh, s)
    t.equal(await fingerprint(fresh, '.'), expected)
  })

  await t.test('dismissing it warns of the files that only it has', async (t) => {
    await fresh.run('devices', 'remove', 'a')
    await fresh.run('evict', fresh.path('own'))
    t.match(await fresh.attempt('servers', 'dismiss', 's'), {
      code: 0,
      stderr: /only copy of 1 file:\n {2}own\n/,
    })
  })

  await t.test('unmount stops it, and its home cannot be mounted', async (t) => {
    await s.unmount()
    t.equal(s.pid, null)
    t.match(await s.attempt('mount', s.mountpoint), { code: 1, stderr: /Team Server's/ })
  })
})

t.test('three servers with two replicas', async (t) => {
  const { a, s1, s2, s3, sandbox } = await cluster(t, ['a', 's1', 's2', 's3'], { mounted: false })
  const servers = [s1, s2, s3]
  await Promise.all([a.mount(), ...servers.map(serve)])
  await s2.linkTo(s1)
  await s3.linkTo(s2)
  await enroll(a, s1)
  await a.sh('head -c 6000000 /dev/urandom | split -b 20000 - f')
  await settle(a, ...servers)
  await s3.run('config', 'replicas', '2')
  await settle(a, ...servers)
  const total = await until(async () => {
    const sum = (await Promise.all(servers.map(stored))).reduce((sum, bytes) => sum + bytes)
    return sum < 12.01e6 && sum
  })
  t.ok(total >= 12e6, `two copies and their lists of chunks: ${total} bytes`)
  for (const server of servers) {
    t.equal(await server.json('config', 'replicas'), 2)
    t.ok(Math.abs((await stored(server)) / 6e6 - 2 / 3) < 0.13, `${server.name} holds about two thirds`)
  }

  const expected = await fingerprint(a, '.')
  const { key } = await a.json('recovery-key')
  await settle(a, ...servers)
  await a.unmount()
  for (const stopped of servers) {
    const running = servers.filter((server) => server !== stopped)
    await stopped.unmount()
    await until(async () => (await running[0].call('status')).farm.underReplicated > 0)
    const fresh = sandbox.device(`without-${stopped.name}`)
    await fresh.mount()
    await fresh.run('recover', key)
    await settle(fresh, ...running)
    t.equal(await fingerprint(fresh, '.'), expected, `every file, with ${stopped.name} stopped`)
    await fresh.unmount()
    await serve(stopped)
  }
})
