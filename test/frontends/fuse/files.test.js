import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import t from 'tap'
import { until } from '../../support/until.js'
import { python, serve, startPython } from './harness.js'

const { root, at, inServer } = await serve(t, 'a, b\\c\n"é" $HOME')

t.test('bytes come back as they were written, in writes of up to 1 MiB', async (t) => {
  const data = randomBytes(3 * 2 ** 20 + 17)
  await inServer(({ fs, notes }) => {
    const write = fs.write.bind(fs)
    fs.write = (handle, offset, data) => {
      notes.longest = Math.max(notes.longest ?? 0, data.length)
      write(handle, offset, data)
    }
  })
  fs.writeFileSync(at('big'), data, { flush: true })
  t.ok(
    data.equals(await inServer(({ remote }) => remote.node('big').data.subarray(0, remote.node('big').size))),
  )
  t.equal(await inServer(({ notes }) => notes.longest), 2 ** 20)
  await inServer(({ remote }, data) => remote.write('uncached', data), data)
  t.ok(data.equals(fs.readFileSync(at('uncached'))))
  fs.writeFileSync(at('big'), 'short')
  fs.appendFileSync(at('big'), 'er')
  t.equal(fs.readFileSync(at('big'), 'utf8'), 'shorter')
})

t.test('names and symlink targets are bytes', async (t) => {
  const name = Buffer.from([0xe9, 0xff, 0x0a])
  const path = Buffer.concat([Buffer.from(`${root}/`), name])
  fs.symlinkSync(name, path)
  t.same(fs.readlinkSync(path, 'buffer'), name)
  t.ok(fs.readdirSync(root, 'buffer').some((listed) => listed.equals(name)))
  fs.writeFileSync(at('n'.repeat(255)), '')
  t.throws(() => fs.writeFileSync(at('n'.repeat(256)), ''), { code: 'ENAMETOOLONG' })
})

t.test('mtimes keep their nanoseconds, also before 1970, and atime alone changes nothing', async (t) => {
  fs.writeFileSync(at('old'), '')
  python(root, `os.utime('old', ns=(5, -1234567890123456789))`)
  python(root, `libc.utimensat(-100, b'old', (ctypes.c_long * 4)(7, 0, 0, (1 << 30) - 2), 0)`)
  t.equal(fs.statSync(at('old'), { bigint: true }).mtimeNs, -1234567890123456789n)
  python(root, `os.utime('old')`)
  t.ok(fs.statSync(at('old')).mtimeMs > 1e12)
})

t.test('what is not supported is refused with the usual errno', async (t) => {
  fs.writeFileSync(at('one'), '1')
  fs.writeFileSync(at('two'), '2')
  t.throws(() => fs.linkSync(at('one'), at('link')), { code: 'EPERM' })
  const rename = (to, flags) =>
    python(
      root,
      `print(libc.renameat2(-100, b'one', -100, b'${to}', ${flags}) and errno.errorcode[ctypes.get_errno()])`,
    )
  t.same([rename('two', 1), rename('two', 2), rename('three', 1)], ['EEXIST', 'EINVAL', '0'])
  t.equal(fs.readFileSync(at('three'), 'utf8'), '1')
})

t.test('statfs counts past 32 bits', async (t) => {
  t.match(fs.statfsSync(root), { bsize: 4096, blocks: 2 ** 38, bavail: 2 ** 37 })
})

t.test('shared maps and fallocate reach the file', async (t) => {
  python(
    root,
    `fd = os.open('mapped', os.O_CREAT | os.O_RDWR)
os.posix_fallocate(fd, 0, 8192)
os.posix_fallocate(fd, 0, 10)
mmap.mmap(fd, 8192)[5000:5005] = b'hello'`,
  )
  t.equal(fs.statSync(at('mapped')).size, 8192)
  t.equal(await inServer(({ remote }) => remote.node('mapped').data.toString('utf8', 5000, 5005)), 'hello')
})

t.test('user attributes are kept, and others refused', async (t) => {
  const output = python(
    root,
    `open('tagged', 'w').close()
os.setxattr('tagged', 'user.a', b'\\0value')
print(os.getxattr('tagged', 'user.a'), os.listxattr('tagged'), libc.getxattr(b'tagged', b'user.a', None, 0))
libc.getxattr(b'tagged', b'user.a', ctypes.create_string_buffer(2), 2)
print(ctypes.get_errno() == errno.ERANGE)
libc.setxattr(b'tagged', b'user.a', b'x', 1, os.XATTR_CREATE)
print(ctypes.get_errno() == errno.EEXIST, libc.setxattr(b'tagged', b'trusted.a', b'x', 1, 0))
os.removexattr('tagged', 'user.a')
print(os.listxattr('tagged'))`,
  )
  t.equal(output, `b'\\x00value' ['user.a'] 6\nTrue\nTrue -1\n[]`)
})

t.test('an unprivileged write or truncation takes away setuid', async (t) => {
  for (const use of [
    `os.write(os.open('tool', os.O_WRONLY), b'x')`,
    `open('tool', 'w')`,
    `os.truncate('tool', 0)`,
  ]) {
    fs.writeFileSync(at('tool'), 'program')
    fs.chmodSync(at('tool'), 0o6777)
    python(root, `if os.getuid() == 0: os.setuid(65534)\n${use}`)
    t.equal(fs.statSync(at('tool')).mode & 0o7777, 0o777, use)
  }
})

t.test('creating a name that has just appeared opens the file that is there', async (t) => {
  t.notOk(fs.existsSync(at('raced')))
  await inServer(({ fs }) => void fs.attach(1, 'raced', fs.newNode(0o100644, Buffer.from('theirs'))))
  fs.appendFileSync(at('raced'), ', mine')
  t.equal(fs.readFileSync(at('raced'), 'utf8'), 'theirs, mine')
})

t.test('requests wait while the tree is busy', async (t) => {
  await inServer(({ fs, notes }) => void (fs.busy = new Promise((resolve) => (notes.finish = resolve))))
  const { child, lines } = startPython(t, '/', `os.mkdir(${JSON.stringify(at('later'))})\nprint('made')`)
  await until(() => fs.readFileSync(`/proc/${child.pid}/wchan`, 'utf8').match(/request_wait_answer|fuse/))
  const madeEarly = await inServer(({ fs, notes, remote }) => {
    fs.busy = undefined
    notes.finish()
    return remote.node('later') !== undefined
  })
  t.notOk(madeEarly)
  await until(() => lines().includes('made'))
})

t.test('a signal frees a reader that waits for the network', async (t) => {
  await inServer(({ fs, notes, remote }) => {
    remote.write('far', 'away')
    fs.read = () => new Promise((resolve) => (notes.arrive = resolve))
  })
  for (const [flags, signal] of [
    ['os.O_DIRECT', 'SIGUSR1'],
    ['os.O_RDONLY', 'SIGINT'],
  ]) {
    const { child } = startPython(
      t,
      root,
      `signal.signal(signal.SIGUSR1, lambda *_: sys.exit(0))
signal.signal(signal.SIGINT, signal.SIG_DFL)
os.read(os.open('far', ${flags}), 4096)`,
    )
    await until(() => inServer(({ notes }) => notes.arrive !== undefined))
    child.kill(signal)
    await until(() => child.exitCode === 0 || child.signalCode === 'SIGINT')
    await inServer(({ notes }) => {
      notes.arrive(Buffer.from('away'))
      notes.arrive = undefined
    })
  }
  t.same(await inServer(({ warnings }) => warnings), [])
})

t.test('an unexpected error is logged and gives EIO', async (t) => {
  await inServer(({ fs }) => void (fs.make = () => JSON.parse('{')))
  t.throws(() => fs.mkdirSync(at('broken')), { code: 'EIO' })
  t.match(await inServer(({ warnings }) => warnings), [/SyntaxError/])
})
