import { execFileSync } from 'node:child_process'
import { constants, promises, readdirSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { team } from '../../support/team.js'
import { apart } from '../../sim/scene.js'
import { damageOn, exportFrom, noise, plainTree, rot } from '../../support/damage.js'

const ROOT = 1

t.test('export gives branches, local files, drafts and symlinks, and no setuid bit or device', async (t) => {
  const { world, a, b } = await apart('ab', (kernel) => kernel.write('both', 'first'))
  const { kernel } = a
  for (const machine of [a, b]) machine.kernel.write('both', `from ${machine.name}`)
  kernel.write('.bbfsignore', 'local\n')
  await world.heal()
  kernel.write('local', 'stays here')
  kernel.write('tool', 'program')
  kernel.fs.setAttributes(kernel.nodeOf('tool'), { mode: 0o6751, mtime: 1_500_000_000_123_456_000n })
  kernel.fs.symlink(ROOT, 'link', Buffer.from('../outside'))
  kernel.fs.make(ROOT, 'null', constants.S_IFCHR | 0o666, 259)
  kernel.mkdir('locked')
  kernel.write('locked/inner', 'text')
  await a.publish()
  kernel.fs.write(kernel.open('draft', constants.O_WRONLY).handle, 0, Buffer.from('still open'))
  const around = t.testdir({ outside: {} })
  const result = await exportFrom(a, join(around, 'out'))
  t.strictSame([result.failed, result.skipped.map(({ path }) => path)], [[], ['null']])
  t.strictSame(plainTree(join(around, 'out')), {
    '.bbfsignore': 'local\n',
    both: 'from a',
    [kernel.list().find((name) => name.startsWith('both-'))]: 'from b',
    draft: 'still open',
    link: '-> ../outside',
    local: 'stays here',
    locked: null,
    'locked/inner': 'text',
    tool: 'program',
  })
  const { mode, mtimeNs } = statSync(join(around, 'out/tool'), { bigint: true })
  t.strictSame([mode & 0o7777n, mtimeNs / 1000n], [0o751n, 1_500_000_000_123_456n])
})

t.test('export carries extended attributes, and names those that it cannot', async (t) => {
  const { a } = await team({})
  const set = (path, name, value) => a.kernel.fs.setExtended(a.kernel.nodeOf(path), name, Buffer.from(value))
  a.kernel.mkdir('folder')
  set('folder', 'user.empty', '')
  set('S/file', 'user.bytes', [0, 255])
  set('S/file', 'user.caf\xe9', 'not UTF-8')
  a.kernel.fs.setAttributes(a.kernel.nodeOf('S/file'), { mode: 0o400 })
  const out = t.testdir()
  t.match(await exportFrom(a, out), {
    failed: { length: 0 },
    skipped: [{ path: 'S/file', problem: /not UTF-8/ }],
  })
  t.equal(
    String(execFileSync('getfattr', ['-d', '-e', 'hex', 'folder', 'S/file'], { cwd: out })),
    '# file: folder\nuser.empty=0x\n\n# file: S/file\nuser.bytes=0x00ff\n\n',
  )
})

t.test('export refuses a folder with something in it, and follows no symlink there', async (t) => {
  const { a } = await team({})
  const around = t.testdir({ outside: {}, out: {} })
  symlinkSync('../outside', join(around, 'out/S'))
  await t.rejects(exportFrom(a, join(around, 'out')), /not empty/)
  t.strictSame(readdirSync(join(around, 'outside')), [])
})

t.test('export names a damaged file, leaves no part of it, and goes on', async (t) => {
  const { a } = await team({})
  const text = noise(1_500_000)
  a.kernel.write('Bad', text)
  await a.publish()
  rot(a, text.slice(-16))
  await a.crash()
  const out = t.testdir()
  t.match((await exportFrom(a, out)).failed, [{ path: 'Bad', problem: /damaged/ }])
  t.strictSame(plainTree(out), { S: null, 'S/file': 'first' })
})

t.test("a Team Server exports each user's files, shared folders included", async (t) => {
  const { world, a } = await team({})
  a.kernel.write('own', 'private')
  const server = await world.add('s', 0, { server: true })
  await server.call('join', await a.call('enroll'))
  await world.heal()
  const out = t.testdir()
  t.strictSame((await exportFrom(server, out)).failed, [])
  const user = readdirSync(out).find((name) => name.startsWith('user of a '))
  t.strictSame(plainTree(join(out, user)), { own: 'private', S: null, 'S/file': 'first' })
  t.strictSame(await damageOn(server), [])
})

t.test('a destination that takes no modes or times still gets every file', async (t) => {
  const { a } = await apart('a', (kernel) => {
    kernel.mkdir('folder')
    kernel.write('folder/file', 'text')
  })
  const out = join(t.testdir(), 'out')
  const refuse = () => Promise.reject(Object.assign(new Error('not permitted'), { code: 'EPERM' }))
  const handle = await promises.open(t.testdirName)
  for (const target of [promises, Object.getPrototypeOf(handle)])
    for (const method of ['chmod', 'utimes']) t.capture(target, method, refuse)
  await handle.close()
  const { failed, skipped } = await exportFrom(a, out)
  t.strictSame(plainTree(out), { folder: null, 'folder/file': 'text' })
  t.strictSame([failed, new Set(skipped.map(({ path }) => path))], [[], new Set(['folder/file', 'folder'])])
})
