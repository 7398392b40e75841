import t from 'tap'
import { PageReleaser } from '../../../dist/frontends/fuse/operations/page-cache.js'
import { python, serve } from './harness.js'

const MIB = 2 ** 20
/** For the 2 GiB of memory that the server says it has. */
const KEPT_BYTES = 64 * MIB
const SIZE = KEPT_BYTES + 32 * MIB

const { root, inServer, change } = await serve(t)

const READ_ALL = `
with open('large', 'rb', buffering=0) as file:
    print(all(file.read(${MIB}) == bytes([block]) * ${MIB} for block in range(${SIZE / MIB})))`

t.test(
  'the middle of a large file is not cached when it streams by once, and reads back the same',
  async (t) => {
    await inServer(({ fs, notes }) => {
      const read = fs.read.bind(fs)
      notes.offsets = []
      fs.read = (handle, offset, length) => (notes.offsets.push(offset), read(handle, offset, length))
    })
    python(
      root,
      `with open('large', 'w+b', buffering=0) as file:
    file.truncate(${SIZE})
    for block in range(${SIZE / MIB}): file.write(bytes([block]) * ${MIB})`,
    )
    await change(() => {})
    t.equal(python(root, READ_ALL), 'True')
    t.ok((await inServer(({ notes }) => notes.offsets)).includes(KEPT_BYTES))
  },
)

t.test('only the first pass through a file gives pages back', (t) => {
  const dropped = []
  const streams = new PageReleaser(
    {
      pages: (node, offset, length) => dropped.push([node, offset / MIB, length / MIB]),
    },
    KEPT_BYTES,
  )
  const pass = (method) => {
    for (let offset = 0; offset < SIZE; offset += MIB) streams[method](7, offset, MIB)
    return dropped.splice(0)
  }
  const middle = [0, 8, 16].map((offset) => [7, KEPT_BYTES / MIB + offset, 8])
  t.strictSame(['passed', 'passed', 'wrote', 'passed'].map(pass), [middle, [], middle, []])
  t.end()
})
