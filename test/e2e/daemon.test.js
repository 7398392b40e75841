import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, statSync, symlinkSync } from 'node:fs'
import { getPriority } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { finish } from '../../scripts/sandbox.js'
import { cluster, settle, until } from './harness.js'

t.test('the home and its socket are private, however long the path', async (t) => {
  const { sandbox } = await cluster(t, [])
  const a = sandbox.device('a', {
    home: sandbox.path('long '.repeat(40)),
    mountpoint: sandbox.path(`it's "é"`),
  })
  await a.mount()
  t.equal(statSync(a.home).mode & 0o777, 0o700)
  t.equal(statSync(join(a.home, 'control.sock')).mode & 0o777, 0o600)
  t.match(await a.json('status'), { pid: a.pid, mountpoint: a.mountpoint, device: { name: 'a' } })
  t.equal(readlinkSync(`/proc/${a.pid}/cwd`), '/')
  t.notMatch(readFileSync(`/proc/${a.pid}/environ`, 'utf8'), /(^|\0)NODE_OPTIONS=/)
  await a.unmount()
  t.equal(a.pid, null)
})

t.test('background threads give way, and the serving thread keeps its priority', async (t) => {
  const { a } = await cluster(t, ['a'])
  const steps = () => readdirSync(`/proc/${a.pid}/task`).map((it) => getPriority(Number(it)) - getPriority())
  t.equal(getPriority(a.pid), getPriority())
  await a.sh('head -c 20M /dev/urandom > hashed-on-another-thread; sync hashed-on-another-thread')
  t.ok(await until(() => steps().length > 10 && steps().filter((it) => it <= 0).length === 1))
})

t.test('every way of stopping keeps the files', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  const ways = {
    unmount: () => a.unmount(),
    SIGTERM: () => a.kill('SIGTERM'),
    SIGINT: () => a.kill('SIGINT'),
    fusermount: () => (execFileSync('fusermount', ['-u', a.mountpoint]), until(() => !a.pid)),
  }
  for (const [way, stop] of Object.entries(ways)) {
    await a.sh(`echo ${way} > file`)
    await stop()
    t.strictSame(sandbox.mounts(), [], way)
    await a.mount()
    t.equal(await a.sh('cat file'), `${way}\n`)
  }
})

t.test('after kill -9, commands say so, and mount or unmount clears the dead mount', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  await a.sh('echo kept > file')
  await a.kill()
  t.match(await a.attempt('status', a.path('file')), { code: 1, stderr: /not running.*bbfs mount/ })
  t.match(await a.attempt('doctor'), { code: 1, stderr: /dead mount/ })
  await a.mount()
  t.equal(await a.sh('cat file'), 'kept\n')
  t.strictSame(sandbox.mounts(), [a.mountpoint])
  await a.kill()
  await a.unmount()
  t.strictSame(sandbox.mounts(), [])
})

/** As in a daemon that has been killed, the main thread ends while another keeps the lock and the socket. */
async function mountsAfterDying(t, lastThread) {
  const { sandbox, a } = await cluster(t, ['a'])
  await a.sh('echo kept > file')
  await a.unmount()
  const script = `import ctypes, fcntl, os, socket, sys, threading
libc = ctypes.CDLL(None)
os.chdir(sys.argv[1])
lock = open('daemon.lock', 'w')
fcntl.flock(lock, fcntl.LOCK_EX)
print(os.getpid(), file=lock, flush=True)
control = socket.socket(socket.AF_UNIX)
control.bind('control.sock')
control.listen()
${lastThread}
print('holding', flush=True)
libc.pthread_exit(None)`
  const dying = sandbox.spawn(['python3', '-c', script, a.home, a.mountpoint])
  t.match(String(await Promise.race([once(dying.stdout, 'data'), once(dying.stderr, 'data')])), /^holding/)
  await a.mount()
  t.equal(await a.sh('cat file'), 'kept\n')
}

t.test('mount waits for a killed daemon that is slow to let go of the home', (t) =>
  mountsAfterDying(t, 'threading.Timer(8, os._exit, [0]).start()'),
)

const skip = process.getuid() !== 0 && 'mounting without fusermount needs root'

t.test('and frees one that waits for its own mount', { skip }, (t) =>
  mountsAfterDying(
    t,
    `fuse = os.open('/dev/fuse', os.O_RDWR)
options = b'fd=%d,rootmode=40000,user_id=0,group_id=0' % fuse
assert libc.mount(b'bbfs', sys.argv[2].encode(), b'fuse.bbfs', 0, options) == 0
def wait():
    try:
        while os.read(fuse, 1 << 21): pass
    finally: os._exit(0)
threading.Thread(target=wait).start()`,
  ),
)

t.test('unmount refuses while a file is open, unless forced', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  await a.sh('echo kept > file')
  const descriptor = openSync(a.path('file'), 'r')
  t.match(await a.attempt('unmount'), { code: 1, stderr: /in use.*--force/ })
  t.equal(await a.sh('cat file'), 'kept\n')
  await a.unmount('--force')
  t.strictSame([sandbox.mounts(), a.pid], [[], null])
  t.throws(() => readFileSync(descriptor), 'the open file reads as an error, not as empty')
  try {
    closeSync(descriptor)
  } catch {
    // Closing a file on a mount that has gone reports that, and closes it all the same.
  }
})

t.test('of several daemons started at once on one home, one runs', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
  const results = await Promise.all([1, 2, 3].map((n) => a.attempt('mount', `folder-${n}`)))
  t.strictSame(results.map(({ code }) => code).sort(), [0, 1, 1])
  t.equal(sandbox.mounts().length, 1)
})

t.test('in the foreground, the command is the daemon', async (t) => {
  const { a } = await cluster(t, ['a'], { mounted: false })
  const child = a.spawn('mount', a.mountpoint, '--foreground', '--json')
  const ended = finish(child)
  t.equal((await until(() => a.json('status'))).pid, child.pid)
  await a.unmount()
  const { code, stdout } = await ended
  t.strictSame([code, JSON.parse(stdout)], [0, { mountpoint: a.mountpoint, pid: child.pid }])
})

t.test('a path may be relative, lead through symlinks, and hold any bytes', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  symlinkSync(a.mountpoint, sandbox.path('alias'))
  await a.sh(`mkdir folder; echo plain > folder/file; ln -s folder link; echo odd > $'folder/\\xe9'`)
  for (const path of ['a/folder/file', 'alias/folder/file', 'a/link/file', './a/missing/../folder//file']) {
    t.equal((await a.json('status', path)).path, 'folder/file', path)
  }
  t.equal((await a.json('status', 'alias/link')).path, 'link')
  t.equal(await a.sh(`cd folder; bbfs cat $'\\xe9'; bbfs cat ../folder/file`), 'odd\nplain\n')
})

t.test('cat streams a large file, and is quiet when its reader leaves', async (t) => {
  const { a } = await cluster(t, ['a'])
  await a.sh('head -c 9000000 /dev/urandom > big')
  t.equal(await a.sh('bbfs cat big | sha256sum'), await a.sh('sha256sum < big'))
  t.equal(await a.sh('{ bbfs cat big | head -c 1 > /dev/null; } 2>&1'), '')
})

t.test('a conflict is listed, read and resolved, and its name cannot steer a terminal', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  const name = 'red\x1b[31m\x9b'
  await a.sh('echo first > "$1"', name)
  await settle(a, b)
  await b.run('pause')
  await a.sh('echo from a > "$1"', name)
  await b.sh('echo from b > "$1"', name)
  await b.run('resume')
  await settle(a, b)

  for (const args of [['conflicts'], ['conflicts', '--json'], ['log'], ['status', a.path(name)]]) {
    t.notMatch(await a.run(...args), /[^\P{Cc}\n]/u, args[0])
  }
  const [{ path, branches }] = await a.json('conflicts')
  t.equal(path, name)
  const { version } = branches.find(({ device }) => device === 'b')
  t.equal(await a.run('cat', a.path(name), '--version', version), 'from b\n')
  await a.run('resolve', a.path(name), '--keep', version)
  await settle(a, b)
  t.equal(await a.sh('cat *'), 'from b\n')
  t.strictSame(await b.json('conflicts'), [])
})

t.test('the demo shows a change on both devices and leaves nothing behind', async (t) => {
  const { sandbox } = await cluster(t, [])
  const demo = new URL('../../scripts/demo.js', import.meta.url)
  const result = await finish(
    sandbox.spawn([process.execPath, fileURLToPath(demo)], { TMPDIR: sandbox.root }),
  )
  t.match(result, {
    code: 0,
    stdout: /cat letters\/hello.txt\nHello from the laptop\nHello from the desktop\n/,
  })
  t.strictSame(readdirSync(sandbox.root), [])
})
