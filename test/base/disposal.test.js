import t from 'tap'
import { disposable, dispose, retain } from '../../dist/base/disposal.js'

const SIZE = 1 << 20

t.test('a disposable buffer is freed at once, through any view of it', async (t) => {
  const bytes = disposable(Buffer.alloc(64 * SIZE, 1))
  const before = process.memoryUsage().arrayBuffers
  dispose(bytes.subarray(5, 10))
  t.equal(bytes.length, 0)
  t.ok(process.memoryUsage().arrayBuffers <= before - 63 * SIZE)
})

t.test('no other buffer is touched', async (t) => {
  const [unmarked, shared, retained] = [0, 1, 2].map(() => Buffer.alloc(SIZE))
  retain(disposable(retained).subarray(1))
  for (const view of [unmarked, disposable(shared.subarray(1)), retained]) dispose(view)
  t.strictSame([unmarked.length, shared.length, retained.length], [SIZE, SIZE, SIZE])
})
