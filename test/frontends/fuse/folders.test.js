import * as fs from 'node:fs'
import t from 'tap'
import { until } from '../../support/until.js'
import { python, serve } from './harness.js'

const { root, at, inServer, change } = await serve(t)

function fill({ fs, remote }, folder, count) {
  remote.mkdir(folder)
  const { id } = remote.node(folder)
  for (let index = 0; index < count; index++) fs.attach(id, `file-${index}`, fs.newNode(0o100644))
}

t.test('a folder of 100,000 lists each entry once', async (t) => {
  await change(fill, 'huge', 100_000)
  const names = fs.readdirSync(at('huge'))
  t.same([names.length, new Set(names).size], [100_000, 100_000])
})

t.test('seekdir returns to an entry, and rewinddir shows new ones', async (t) => {
  await change(fill, 'seek', 3000)
  const output = python(
    root,
    `libc.opendir.restype = libc.readdir.restype = libc.telldir.restype = ctypes.c_void_p
folder = ctypes.c_void_p(libc.opendir(b'seek'))
def read():
    entry = libc.readdir(folder)
    return entry and ctypes.string_at(entry + 19)
for _ in range(1500): read()
position = libc.telldir(folder)
rest = list(iter(read, None))
libc.seekdir(folder, ctypes.c_long(position))
print(len(rest), rest == list(iter(read, None)))
os.mkdir('seek/new')
libc.rewinddir(folder)
print(len(list(iter(read, None))))`,
  )
  t.equal(output, '1502 True\n3003')
})

t.test('the kernel gives back exactly the references that a listing gave it', async (t) => {
  await change(fill, 'counted', 2000)
  python(root, `for entry in os.scandir('counted'): entry.stat()`)
  await inServer(({ notes, remote }) => void (notes.files = [...remote.node('counted').children.values()]))
  t.ok(await inServer(({ notes }) => notes.files.every((file) => file.references > 0)))
  fs.rmSync(at('counted'), { recursive: true })
  await until(() => inServer(({ notes }) => notes.files.every((file) => file.references === 0)))
})

t.test('a listing that fails half-way is an error, not a short folder', async (t) => {
  await inServer(({ fs }) => {
    fs.list = function* () {
      yield { name: 'huge', inode: 2, mode: 0o40000 }
      throw new Error('damaged')
    }
  })
  t.throws(() => fs.readdirSync(root), { code: 'EIO' })
})
