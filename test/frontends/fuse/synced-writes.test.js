import t from 'tap'
import { python, serve } from './harness.js'

const { root, inServer } = await serve(t)

await inServer(({ fs, notes }) => {
  notes.calls = []
  for (const name of ['write', 'durable', 'sync']) {
    const original = fs[name].bind(fs)
    fs[name] = (...args) => {
      notes.calls.push(name)
      return notes.failing === name ? Promise.reject({ code: 'EIO' }) : original(...args)
    }
  }
})

// The first two kinds of handle bypass the kernel's cache.
const PRELUDE = `block = mmap.mmap(-1, 4096) # O_DIRECT needs aligned memory
def handles(flags):
    for kind in [os.O_WRONLY, os.O_WRONLY | os.O_DIRECT, os.O_RDWR, os.O_RDWR | os.O_DIRECT]:
        yield os.open(str(len(os.listdir())), os.O_CREAT | kind | flags)
`
const HANDLES = 4

/** Writes twice and calls fsync, on each kind of handle. Returns the calls that reached the file system. */
function callsFor(flags, write) {
  python(root, `${PRELUDE}for fd in handles(${flags}): ${write}; ${write}; os.fsync(fd)`)
  return inServer(({ notes }) => notes.calls.splice(0).join(' '))
}

const onEachHandle = (calls) => Array(HANDLES).fill(calls).join(' ')

t.test('a synchronous write is flushed once, and only a real fsync ends a save', async (t) => {
  for (const [flags, write] of [
    ['os.O_SYNC', 'os.write(fd, block)'],
    ['os.O_DSYNC | os.O_APPEND', 'os.write(fd, block)'],
    ['os.O_DSYNC', 'os.sendfile(fd, os.open(sys.executable, os.O_RDONLY), 0, 4096)'],
    [0, 'os.pwritev(fd, [block], 0, os.RWF_SYNC)'],
    [0, 'os.pwritev(fd, [block], 0, os.RWF_DSYNC)'],
  ])
    t.equal(
      await callsFor(flags, write),
      onEachHandle('write durable write durable sync'),
      `${flags} ${write}`,
    )
})

t.test('an ordinary write is not flushed', async (t) => {
  t.equal(await callsFor(0, 'os.write(fd, block)'), onEachHandle('write write sync'))
})

t.test('a synchronous write fails if its flush does', async (t) => {
  await inServer(({ notes }) => (notes.failing = 'durable'))
  const program = `for fd in handles(os.O_SYNC):
    try: os.write(fd, block)
    except OSError as error: print(errno.errorcode[error.errno], end=' ')`
  t.equal(python(root, PRELUDE + program), onEachHandle('EIO'))
})
