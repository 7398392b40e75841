import t from 'tap'
import { cluster, settle } from './harness.js'
import { agreed, allHold, BITBOX_SUFFIX, FOLDER, holdsBeside, stories } from './stories.js'

const LONGEST_NAME = `${'é'.repeat(125)}x.txt`

t.test('concurrent changes on two devices', async (t) => {
  await stories(t, ['a', 'b'], {
    async 'two new folders at one path become one, all the way down'(t, { a, b, all, part, meet }) {
      await part()
      await a.sh('mkdir -p top/inner; echo 1 > top/a; echo 2 > top/inner/a')
      await b.sh('mkdir -p top/inner; echo 3 > top/b; echo 4 > top/inner/b')
      const ids = [await a.id('top'), await b.id('top')]
      await meet()
      const files = { 'top/a': '1', 'top/inner/a': '2', 'top/b': '3', 'top/inner/b': '4' }
      await allHold(t, all, { top: FOLDER, 'top/inner': FOLDER, ...files })
      for (const device of all) t.equal(await device.id('top'), ids.toSorted()[1], 'the greater id stays')
    },

    async 'two new files with equal bytes become one'(t, { a, b, all, part, meet }) {
      await part()
      for (const device of all) await device.sh('echo same > file')
      await meet()
      await allHold(t, all, { file: 'same' })
      t.match(await a.status('file'), { id: await b.id('file'), conflict: false })
    },

    async 'two new files that differ become one file with two branches'(t, { a, b, all, part, meet }) {
      await part()
      for (const device of all) await device.sh(`echo by ${device.name} > new.txt`)
      await meet()
      await holdsBeside(t, a, 'new.txt', 'by a', ['by b'])
      await holdsBeside(t, b, 'new.txt', 'by b', ['by a'])
      t.match(await a.status('new.txt'), { id: await b.id('new.txt'), conflict: true })
    },

    async 'a new file and one renamed there become one file with two branches'(t, { a, b, part, meet }) {
      await a.sh('echo renamed > old')
      await part()
      await a.sh('mv old file')
      await b.sh('echo new > file')
      await meet()
      await holdsBeside(t, a, 'file', 'renamed', ['new'])
      await holdsBeside(t, b, 'file', 'new', ['renamed'])
      t.match(await a.status('file'), { id: await b.id('file'), conflict: true })
    },

    async 'a new file and an equal one renamed there become one'(t, { a, b, all, part, meet }) {
      await a.sh('echo same > old')
      await part()
      await a.sh('mv old file')
      await b.sh('echo same > file')
      await meet()
      await allHold(t, all, { file: 'same' })
    },

    async 'a file and a folder with one name both stay'(t, { a, b, all, part, meet }) {
      await part()
      await a.sh('echo file > thing.d')
      await b.sh('mkdir thing.d; echo inside > thing.d/child')
      await meet()
      const name = await a.nameOf('file')
      t.match(name, /^thing-[0-9a-f]{8}-[0-9a-f]{8}\.d$/)
      await allHold(t, all, { 'thing.d': FOLDER, 'thing.d/child': 'inside', [name]: 'file' })
    },

    async 'two files renamed to one name stay two files'(t, { a, b, all, part, meet }) {
      await a.sh('echo 1 > one; echo 2 > two')
      await part()
      await a.sh('mv one name.txt')
      await b.sh('mv two name.txt')
      await meet()
      const plain = (await agreed(t, all))['name.txt']
      await holdsBeside(t, a, 'name.txt', plain, [plain === '1' ? '2' : '1'])
      t.strictSame(await a.branches('name.txt'), {})
    },

    async 'two folders renamed to one name stay two folders'(t, { a, b, all, part, meet }) {
      await a.sh('mkdir one two; echo 1 > one/file; echo 2 > two/file')
      await part()
      await a.sh('mv one name')
      await b.sh('mv two name')
      await meet()
      await agreed(t, all)
      t.match(await a.sh('ls'), /^name\nname-[0-9a-f]{8}-[0-9a-f]{8}\n$/)
      t.equal(await a.sh('sort */file'), '1\n2\n')
    },

    async 'a file that lost its name in a clash can be edited and renamed'(t, { a, b, all, part, meet }) {
      await part()
      await a.sh('echo file > thing')
      await b.sh('mkdir thing')
      await meet()
      await part()
      await a.sh('echo edited > thing-*')
      await b.sh('mv thing-* other')
      await meet()
      await allHold(t, all, { thing: FOLDER, other: 'edited' })
    },

    async 'names made for a clash or a branch fit in 255 bytes'(t, { a, b, all, part, meet }) {
      await a.sh('mkdir clash branch; echo base > "branch/$1"', LONGEST_NAME)
      await part()
      await a.sh('echo file > "clash/$1"; echo by a > "branch/$1"', LONGEST_NAME)
      await b.sh('mkdir "clash/$1"; echo by b > "branch/$1"', LONGEST_NAME)
      await meet()
      for (const device of all) {
        const made = Object.keys(await device.tree()).filter((path) => BITBOX_SUFFIX.test(path))
        t.equal(made.length, 2)
        for (const name of made.map((path) => path.split('/')[1])) {
          t.ok(Buffer.byteLength(name) <= 255)
          t.match(name, /^é+-[0-9a-f-]+\.txt$/, 'no letter is cut in half')
        }
      }
      t.equal(await a.nameOf('file'), await b.nameOf('file'))
    },

    async 'two edits give two branches'(t, { a, b, all, part, meet }) {
      await a.sh('echo base > notes.txt')
      await part()
      for (const device of all) await device.sh(`echo by ${device.name} > notes.txt`)
      await meet()
      await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
      await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
    },

    async 'two edits with equal bytes are no conflict, nor is the next edit'(
      t,
      { a, all, part, meet, sync },
    ) {
      await a.sh('echo base > file')
      await part()
      for (const device of all) await device.sh('echo same > file')
      await meet()
      await allHold(t, all, { file: 'same' })
      await a.sh('echo next > file')
      await sync()
      await allHold(t, all, { file: 'next' })
    },

    async 'an edit and a rename or move both apply'(t, { a, b, all, part, meet }) {
      await a.sh('mkdir folder; echo base > one; echo base > two')
      await part()
      await a.sh('echo 1 > one; echo 2 > two')
      await b.sh('mv one renamed; mv two folder/')
      await meet()
      await allHold(t, all, { renamed: '1', folder: FOLDER, 'folder/two': '2' })
    },

    async 'an edit survives a delete, with the folders above it'(t, { a, b, all, part, meet }) {
      await a.sh('mkdir -p top/inner top/other; echo base | tee file top/inner/{edited,untouched}')
      await part()
      await a.sh('rm -r file top')
      await b.sh('echo 1 > file; echo 2 > top/inner/edited')
      await meet()
      await allHold(t, all, { file: '1', top: FOLDER, 'top/inner': FOLDER, 'top/inner/edited': '2' })
    },

    async 'a new file survives in a deleted folder, and the rest stays deleted'(
      t,
      { a, b, all, part, meet },
    ) {
      await a.sh('mkdir -p top/inner; echo old | tee top/old top/inner/old')
      await part()
      await a.sh('rm -r top')
      await b.sh('echo new > top/inner/new')
      await meet()
      await allHold(t, all, { top: FOLDER, 'top/inner': FOLDER, 'top/inner/new': 'new' })
    },

    async 'of two moves of one file or folder, one wins and there is no copy'(t, { a, all, part, meet }) {
      await a.sh('mkdir a b folder; echo 1 > file; echo 2 > folder/child')
      await part()
      for (const device of all) await device.sh(`mv file folder ${device.name}/`)
      await meet()
      await agreed(t, all)
      t.match(await a.sh('grep -r . | sort -t: -k2'), /^[ab]\/file:1\n[ab]\/folder\/child:2\n$/)
    },

    async 'of two folders moved into each other, one ends inside the other'(t, { a, b, all, part, meet }) {
      await a.sh('mkdir x y; echo x > x/file; echo y > y/file')
      await part()
      await a.sh('mv x y/')
      await b.sh('mv y x/')
      await meet()
      const [outer, inner] = 'x' in (await a.tree()) ? 'xy' : 'yx'
      await allHold(t, all, {
        [outer]: FOLDER,
        [`${outer}/file`]: outer,
        [`${outer}/${inner}`]: FOLDER,
        [`${outer}/${inner}/file`]: inner,
      })
    },
  })
})

t.test('three clashing files get the same names, whichever two devices meet first', async (t) => {
  const { a, b, c } = await cluster(t, ['a', 'b', 'c'], { linked: true })
  const all = [a, b, c]
  await a.sh('for name in a b c; do echo $name > $name; done')
  await settle(...all)
  await Promise.all(all.map((device) => device.run('pause')))
  for (const device of all) await device.sh(`mv ${device.name} name.txt`)

  await Promise.all([a.run('resume'), b.run('resume')])
  await settle(a, b)
  await Promise.all([a.run('pause'), c.run('resume')])
  await settle(b, c)
  await a.run('resume')
  await settle(...all)

  const listing = await a.sh('grep . *')
  t.match(listing, /^(name-[0-9a-f]{8}-[0-9a-f]{8}\.txt:[abc]\n){2}name\.txt:[abc]\n$/)
  t.equal(await a.sh('sort *'), 'a\nb\nc\n')
  for (const device of [b, c]) t.equal(await device.sh('grep . *'), listing)
})
