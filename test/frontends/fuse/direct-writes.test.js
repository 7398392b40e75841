// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { DirectWrites } from '../../../dist/frontends/fuse/operations/page-cache.js'
import { python, serve } from './harness.js'

const { root } = await serve(t)

t.test('a reader that follows a file as it is written never sees stale bytes', async (t) => {
  const verdict = python(
    root,
    `writer = os.open('log', os.O_CREAT | os.O_WRONLY)
reader = os.open('log', os.O_RDONLY)
LINE, LINES = b'x' * 37, 5000
if os.fork() == 0:
    for _ in range(LINES): os.write(writer, LINE)
    os._exit(0)
seen = b''
while len(seen) < len(LINE) * LINES:
    os.pread(reader, 1, max(0, len(seen) - 1))
    seen += os.read(reader, 65536)
os.wait()
print(seen == LINE * LINES, os.pread(reader, 1 << 20, 0) == seen)`,
  )
  t.equal(verdict, 'True True')
})

t.test('a map and a write-only handle that change one page both keep their bytes', async (t) => {
  const wrong = python(
    root,
    `writer = os.open('page', os.O_CREAT | os.O_WRONLY)
os.write(writer, bytes(4096))
mapped = mmap.mmap(os.open('page', os.O_RDWR), 4096)
if (child := os.fork()) == 0:
    signal.alarm(120)
    while mapped[4095] == 0: mapped[4094] = 1
    os._exit(0)
for at in range(2000): os.pwrite(writer, b'w', at)
os.pwrite(writer, b'e', 4095)
os.waitpid(child, 0)
mapped.flush()
print(2000 - mapped[:2000].count(b'w'), mapped[4094:])`,
  )
  t.equal(wrong, "0 b'\\x01e'")
})

t.test('only the sole, write-only handle of an empty file bypasses the cache', async (t) => {
  const [READ, WRITE, BOTH] = [0, 1, 2]
  const writes = new DirectWrites({}, {})
  t.strictSame(
    [
      writes.opened(1, 1, WRITE, true),
      writes.opened(1, 2, WRITE, true),
      writes.opened(2, 3, BOTH, true),
      writes.opened(3, 4, WRITE, false),
      writes.opened(4, 5, READ, true),
    ],
    [true, false, false, false, false],
  )
  writes.released(1, 1)
  writes.released(1, 2)
  t.ok(writes.opened(1, 6, WRITE, true))
})
