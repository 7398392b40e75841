import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { BBFS, finish } from '../../scripts/sandbox.js'
import { cluster, settle, until } from './harness.js'

function refused(t, { code, stdout, stderr }, cause, remedy) {
  t.equal(code, 1)
  t.equal(stdout, '')
  t.match(stderr, cause)
  t.match(stderr, remedy)
  t.notMatch(stderr, /^\s+at /m, 'no stack trace')
}

t.test('without FUSE, mount and doctor say how to get it, and nothing is adopted', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
  mkdirSync(a.mountpoint)
  writeFileSync(a.path('file'), 'mine')
  const hideDevices = [
    'unshare',
    '--map-root-user',
    '--mount',
    'sh',
    '-c',
    'mount -t tmpfs none /dev && "$@"',
    'sh',
  ]
  const run = (...args) =>
    finish(sandbox.spawn([...hideDevices, process.execPath, BBFS, '--home', a.home, ...args]))
  refused(t, await run('mount', a.mountpoint, '--adopt'), /\/dev\/fuse is missing/, /modprobe fuse/)
  t.match(await run('doctor'), { code: 1, stdout: /FAIL +FUSE device/, stderr: /modprobe fuse/ })
  t.equal(readFileSync(a.path('file'), 'utf8'), 'mine')
})

t.test('a folder with files in it is refused, until --adopt takes them in', async (t) => {
  const { a } = await cluster(t, ['a'], { mounted: false })
  mkdirSync(a.mountpoint)
  writeFileSync(a.path('.hidden'), 'mine')
  refused(t, await a.attempt('mount', a.mountpoint), /not empty/, /--adopt/)
  refused(t, await a.attempt('mount', a.path('.hidden')), /not a folder/, /Choose a folder/)
  t.equal(readFileSync(a.path('.hidden'), 'utf8'), 'mine')
  await a.mount('--adopt')
  t.equal(await a.sh('cat .hidden'), 'mine')

  await a.unmount()
  writeFileSync(a.path('stray'), 'written while unmounted')
  refused(t, await a.attempt('mount', a.mountpoint), /not empty/, /--adopt/)
  t.equal(readFileSync(a.path('stray'), 'utf8'), 'written while unmounted')
})

t.test('a home and a mount cannot be inside each other, even through symlinks', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
  mkdirSync(sandbox.path('outer'))
  symlinkSync('outer', sandbox.path('alias'))
  const mount = (directory, home) => a.attempt('mount', directory, '--home', home)
  for (const inner of ['outer/inner', 'alias/inner', 'alias/new/../inner']) {
    refused(t, await mount('outer', inner), /home .* is inside the mount/, /--home outside/)
    refused(t, await mount(inner, 'outer'), /mount .* is inside the home/, /folder outside/)
  }
  refused(t, await mount('alias', 'outer'), /inside the mount/, /--home outside/)
  t.notOk(existsSync(sandbox.path('outer/inner')))
})

t.test('a running device is not disturbed by mistakes around it', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  const b = sandbox.device('b')
  await a.sh('echo safe > file; ln -s .. way-out')
  refused(t, await b.attempt('mount', a.mountpoint), /in use/, /another folder/)
  refused(t, await b.attempt('mount', b.mountpoint, '--home', a.path('home')), /inside the mount/, /--home/)
  for (const directory of [a.mountpoint, b.mountpoint]) {
    refused(t, await a.attempt('mount', directory), /already running/, /bbfs unmount/)
  }
  for (const path of [sandbox.root, `${a.mountpoint}-home`, `${a.mountpoint}/..`, a.path('way-out/x')]) {
    refused(t, await a.attempt('expel', path), /outside the mount/, /Give a path under/)
  }
  t.match(await a.attempt('status', a.path('missing')), { code: 1, stderr: /missing/ })
  t.equal(await a.sh('ls; cat file'), 'file\nway-out\nsafe\n')
})

t.test('a code works once, until it expires, however it was pasted', async (t) => {
  const { a, b, c } = await cluster(t, ['a', 'b', 'c'])
  await c.sh('echo mine > file')
  const { code } = await a.json('link')
  const typo = code.replace(/.$/, (last) => (last === 'A' ? 'B' : 'A'))
  refused(t, await b.attempt('link', typo), /mistyped/, /Check it/)
  refused(t, await b.attempt('link', code.slice(0, 20)), /incomplete/, /Copy all/)

  const [first, second, ...rest] = code.toLowerCase().split('-')
  await b.run('link', first, ` ${second}\r\n`, rest.join(' '))
  await settle(a, b)
  refused(t, await c.attempt('link', code, '--timeout', '120'), /used/, /new one/)

  const brief = await a.json('link', '--expires', '1s')
  await until(() => Date.now() > Date.parse(brief.expires))
  refused(t, await c.attempt('link', brief.code, '--timeout', '120'), /expired/, /new one/)

  t.strictSame((await a.json('devices')).map(({ name }) => name).sort(), ['a', 'b'])
  t.equal(await c.sh('cat file'), 'mine\n')
})
