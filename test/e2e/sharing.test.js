import { mkdir, readdir, rename, rm, writeFile } from 'node:fs/promises'
import t from 'tap'
import { cluster, settle, until } from './harness.js'
import { comesToHold, invite, refuses, statusOf } from './users.js'

const { owner, editor, viewer, later } = await cluster(t, ['owner', 'editor', 'viewer', 'later'])
const roles = async (device, folder) =>
  Object.fromEntries(
    (await device.json('members', device.path(folder))).map((it) => [it.devices[0], it.role]),
  )
const roleAt = async (device, folder) =>
  (await device.json('status')).stores.find(({ path }) => path === folder)?.role

t.test('a folder that is shared keeps its ids, and each user puts it where they like', async (t) => {
  await owner.sh('mkdir -p team/inner; echo one > team/file')
  const ids = (device, top) =>
    Promise.all(['', '/inner', '/file'].map(async (path) => (await statusOf(device, top + path)).id))
  const before = await ids(owner, 'team')
  await mkdir(editor.path('work'))
  await invite(owner, 'team', editor, { at: 'work/theirs' })
  await comesToHold(t, editor, 'work/theirs', { file: 'one' })
  t.strictSame(await ids(owner, 'team'), before)
  t.strictSame(await ids(editor, 'work/theirs'), before)

  await editor.sh('mv work/theirs ours; echo two > ours/file')
  await comesToHold(t, owner, 'team', { file: 'two' })
  t.strictSame(await readdir(owner.mountpoint), ['team'])
})

t.test('join says what it waits for, and goes on when the inviter comes online', async (t) => {
  const { code } = await owner.json('share', owner.path('team'), '--role', 'viewer')
  await owner.run('pause')
  const join = viewer.spawn('join', code)
  let said = ''
  join.stderr.on('data', (text) => (said += text))
  t.ok(await until(() => /Waiting for the device that made the code/.test(said)))
  await owner.run('resume')
  await until(() => join.exitCode !== null)
  t.equal(join.exitCode, 0)
  await comesToHold(t, viewer, 'team', { file: 'two' })
  await refuses(t, later, ['join', code], /has been used already/)
})

t.test('an expired invitation is refused', async (t) => {
  const { code, expires } = await owner.json('share', owner.path('team'), '--expires', '1s')
  await until(() => Date.now() > Date.parse(expires))
  await refuses(t, later, ['join', code, '--timeout', '1'], /has expired/)
  t.strictSame(await readdir(later.mountpoint), [])
})

t.test('a viewer cannot write until an owner makes them an editor', async (t) => {
  const path = (name) => viewer.path('team', name)
  await writeFile(viewer.path('own'), 'own')
  for (const attempt of [
    () => writeFile(path('file'), 'x'),
    () => writeFile(path('new'), 'x'),
    () => mkdir(path('new')),
    () => rm(path('file')),
    () => rename(path('file'), viewer.path('taken')),
    () => rename(viewer.path('own'), path('own')),
  ]) {
    await t.rejects(attempt, { code: 'EROFS' })
  }
  t.strictSame(await roles(viewer, 'team'), { owner: 'owner', editor: 'editor', viewer: 'viewer' })
  await refuses(t, editor, ['members', editor.path('ours'), 'set', 'viewer', 'editor'], /Only an owner/)
  await refuses(t, owner, ['members', owner.path('team'), 'set', 'owner', 'editor'], /always keeps an owner/)

  await owner.run('members', owner.path('team'), 'set', 'viewer', 'editor')
  await until(async () => (await roleAt(viewer, 'team')) === 'editor')
  await writeFile(path('file'), 'three')
  await comesToHold(t, editor, 'ours', { file: 'three' })
})

t.test('a share inside a share is refused, also by a move', async (t) => {
  await owner.sh('mkdir -p outer/second')
  await owner.run('share', owner.path('outer/second'))
  await refuses(t, owner, ['share', owner.path('team/inner')], /shares do not nest/)
  await refuses(t, owner, ['share', owner.path('outer')], /shares do not nest/)
  const { code } = await owner.json('share', owner.path('outer/second'))
  await refuses(t, editor, ['join', code, editor.path('ours/second')], /shares do not nest/)
  for (const source of ['outer/second', 'outer']) {
    await t.rejects(rename(owner.path(source), owner.path('team/nested')), { code: 'EPERM' })
  }
  t.strictSame(await readdir(owner.path('team')), ['file', 'inner'])
})

t.test('a device linked later gets the shared folder, and no more of it once removed', async (t) => {
  await later.linkTo(editor)
  await comesToHold(t, later, 'ours', { file: 'three' })
  await until(async () => (await roleAt(later, 'ours')) === 'editor')
  await later.sh('echo four > ours/file')
  await comesToHold(t, owner, 'team', { file: 'four' })

  await editor.run('devices', 'remove', 'later')
  await until(async () => (await later.call('status')).problems.some((it) => /was removed/.test(it)))
  await settle(owner, editor, viewer)
  await owner.sh('echo five > team/file')
  await comesToHold(t, editor, 'ours', { file: 'five' })
  await later.run('wait')
  await comesToHold(t, later, 'ours', { file: 'four' })
  t.strictSame(
    (await editor.json('devices')).map(({ name }) => name),
    ['editor'],
  )
})

t.test('a removed member keeps what they had not delivered, also after leaving', async (t) => {
  await comesToHold(t, viewer, 'team', { file: 'five' })
  await viewer.run('pause')
  await viewer.sh('echo unsent > team/draft')
  await owner.run('members', owner.path('team'), 'remove', 'viewer')
  await owner.sh('echo six > team/file')
  await comesToHold(t, editor, 'ours', { file: 'six' })
  await viewer.run('resume')
  await until(async () => (await roleAt(viewer, 'team')) === 'none')
  await comesToHold(t, viewer, 'team', { file: 'five', draft: 'unsent' })
  await t.rejects(writeFile(viewer.path('team/file'), 'x'), { code: 'EROFS' })
  t.match(await viewer.run('status'), /your changes to "team\/draft"/)
  await viewer.run('leave', viewer.path('team'))
  await comesToHold(t, viewer, 'team (kept)', { draft: 'unsent' })
  t.match(await viewer.run('status'), /They are in "team \(kept\)"/)
  await comesToHold(t, owner, 'team', { file: 'six' })
})

t.test('leaving takes nothing from the others, and the last member keeps an ordinary folder', async (t) => {
  await refuses(t, owner, ['leave', owner.path('team')], /always keeps an owner/)
  await editor.run('leave', editor.path('ours'))
  t.strictSame(await readdir(editor.mountpoint), ['work'])
  await until(async () => !(await roles(owner, 'team')).editor)
  t.strictSame(await owner.json('leave', owner.path('team')), { kept: true })
  await comesToHold(t, owner, 'team', { file: 'six' })
  await refuses(t, owner, ['members', owner.path('team')], /is not shared/)
})
