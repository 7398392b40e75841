// Slow, so `scripts/test --quick` leaves it out.
import * as fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkMachine } from '../../../dist/frontends/fuse/host/native.js'
import { detach } from '../../../dist/frontends/fuse/host/mountpoint.js'
import { mountFileSystem } from '../../../dist/frontends/fuse/mount.js'
import { clearDeadMount, inspectMountpoint } from '../../../dist/frontends/fuse/host/mountpoint.js'
import { tryLock } from '../../../dist/frontends/fuse/host/programs.js'
import { until } from '../../support/until.js'
import { serve, startPython } from './harness.js'

t.test('this machine passes its checks', async (t) => {
  t.same(
    (await checkMachine()).filter((check) => !check.ok),
    [],
  )
})

t.test('a lock is held until its descriptor is closed', async (t) => {
  const path = join(t.testdir(), 'lock')
  const [first, second] = [fs.openSync(path, 'w'), fs.openSync(path, 'w')]
  t.same([tryLock(first), tryLock(second)], [true, false])
  fs.closeSync(first)
  t.ok(tryLock(second))
  fs.closeSync(second)
})

t.test('a mountpoint that is in use, has files or is missing is refused', async (t) => {
  const { root, parent } = await serve(t)
  const mount = (path) => mountFileSystem(undefined, path, { allowOther: false })
  await t.rejects(mount(root), /already mounted/)
  await t.rejects(mount(parent), /has files in it/)
  await t.rejects(mount(join(parent, 'missing')), /Choose an empty folder/)
  t.equal(await inspectMountpoint('/proc'), 'other')
})

t.test('unmount names who is in the way, and force saves their mapped pages', async (t) => {
  const { root, inServer } = await serve(t)
  const { child, lines } = startPython(
    t,
    root,
    `fd = os.open('mapped', os.O_CREAT | os.O_RDWR)
os.ftruncate(fd, 5)
pages = mmap.mmap(fd, 5)
pages[:] = b'dirty'
print('ready')
input()`,
  )
  await until(() => lines().length > 0)
  await t.rejects(
    inServer(({ mount }) => mount.unmount({ force: false })),
    new RegExp(`in use by python3 \\(${child.pid}\\)`),
  )
  t.equal(await inspectMountpoint(root), 'bbfs')
  await inServer(({ mount }) => mount.unmount({ force: true }))
  t.equal(await inspectMountpoint(root), 'free')
  t.same(await inServer(({ fs, remote }) => [String(remote.node('mapped').data), fs.handles.size]), [
    'dirty',
    0,
  ])
})

t.test('inotify replay keeps neither the mount busy nor the daemon alive', async (t) => {
  const { root, server, exited, inServer, change } = await serve(t)
  await change(({ remote }) => {
    for (let index = 0; index < 1000; index++) remote.write(`f${index}`, '')
  })
  await until(() => fs.readFileSync(`/proc/${server.pid}/task/${server.pid}/children`, 'utf8') !== '')
  await inServer(({ mount }) => mount.unmount({ force: false }))
  server.disconnect()
  t.same(await exited, [0, null])
  t.same(fs.readdirSync(root), [])
})

t.test('the daemon hears of an unmount from outside', async (t) => {
  const { root, inServer } = await serve(t)
  t.match(await detach(root, { lazy: false }), { ok: true })
  await t.resolves(inServer(({ mount }) => mount.ended))
})

t.test('a killed daemon leaves a dead mount that can be cleared', async (t) => {
  const { root, server, exited } = await serve(t, 'with space')
  server.kill('SIGKILL')
  await exited
  t.equal(await inspectMountpoint(root), 'dead')
  await clearDeadMount(root)
  t.equal(await inspectMountpoint(root), 'free')
})

for (const way of ['is killed', 'exits']) {
  t.test(`a daemon that ${way} while an invalidation waits for a lock does end`, async (t) => {
    const { root, at, server, exited, inServer } = await serve(t)
    fs.writeFileSync(at('a'), '')
    await inServer(({ fs, notes }) => void (fs.rename = () => new Promise(() => (notes.renaming = true))))
    startPython(t, root, `try: os.rename('a', 'b')\nexcept OSError: pass`)
    await until(() => inServer(({ notes }) => notes.renaming))
    await inServer(({ remote }) => remote.write('c', ''))
    const tasks = `/proc/${server.pid}/task`
    await until(() =>
      fs.readdirSync(tasks).some((id) => /\) D /.test(fs.readFileSync(`${tasks}/${id}/stat`, 'utf8'))),
    )
    if (way === 'exits') void inServer(() => process.exit(1))
    else server.kill('SIGKILL')
    await exited
    await clearDeadMount(root)
    t.equal(await inspectMountpoint(root), 'free')
  })
}
