/** Changes that two devices make while they are apart. */
import { agreed, allHold, BITBOX_SUFFIX, FOLDER, holdsBeside } from './folder.js'

const LONGEST_NAME = `${'é'.repeat(125)}x.txt`

export const stories = {
  async 'two new folders at one path become one, all the way down'(t, { a, b, all, part, meet }) {
    await part()
    await a.write({ 'top/a': '1', 'top/inner/a': '2' })
    await b.write({ 'top/b': '3', 'top/inner/b': '4' })
    const ids = [await a.id('top'), await b.id('top')]
    await meet()
    const files = { 'top/a': '1', 'top/inner/a': '2', 'top/b': '3', 'top/inner/b': '4' }
    await allHold(t, all, { top: FOLDER, 'top/inner': FOLDER, ...files })
    for (const device of all) t.equal(await device.id('top'), ids.toSorted()[1], 'the greater id stays')
  },

  async 'two new files with equal bytes become one'(t, { a, b, all, part, meet }) {
    await part()
    for (const device of all) await device.write({ file: 'same' })
    await meet()
    await allHold(t, all, { file: 'same' })
    t.match(await a.status('file'), { id: await b.id('file'), conflict: false })
  },

  async 'two new files that differ become one file with two branches'(t, { a, b, all, part, meet }) {
    await part()
    for (const device of all) await device.write({ 'new.txt': `by ${device.name}` })
    await meet()
    await holdsBeside(t, a, 'new.txt', 'by a', ['by b'])
    await holdsBeside(t, b, 'new.txt', 'by b', ['by a'])
    t.match(await a.status('new.txt'), { id: await b.id('new.txt'), conflict: true })
  },

  async 'a new file and one renamed there become one file with two branches'(t, { a, b, part, meet }) {
    await a.write({ old: 'renamed' })
    await part()
    await a.move('old', 'file')
    await b.write({ file: 'new' })
    await meet()
    await holdsBeside(t, a, 'file', 'renamed', ['new'])
    await holdsBeside(t, b, 'file', 'new', ['renamed'])
    t.match(await a.status('file'), { id: await b.id('file'), conflict: true })
  },

  async 'a new file and an equal one renamed there become one'(t, { a, b, all, part, meet }) {
    await a.write({ old: 'same' })
    await part()
    await a.move('old', 'file')
    await b.write({ file: 'same' })
    await meet()
    await allHold(t, all, { file: 'same' })
  },

  async 'a file and a folder with one name both stay'(t, { a, b, all, part, meet }) {
    await part()
    await a.write({ 'thing.d': 'file' })
    await b.write({ 'thing.d/child': 'inside' })
    await meet()
    const name = await a.nameOf('file')
    t.match(name, /^thing-[0-9a-f]{8}-[0-9a-f]{8}\.d$/)
    await allHold(t, all, { 'thing.d': FOLDER, 'thing.d/child': 'inside', [name]: 'file' })
  },

  async 'two files renamed to one name stay two files'(t, { a, b, all, part, meet }) {
    await a.write({ one: '1', two: '2' })
    await part()
    await a.move('one', 'name.txt')
    await b.move('two', 'name.txt')
    await meet()
    const plain = (await agreed(t, all))['name.txt']
    await holdsBeside(t, a, 'name.txt', plain, [plain === '1' ? '2' : '1'])
    t.strictSame(await a.branches('name.txt'), {})
  },

  async 'two folders renamed to one name stay two folders'(t, { a, b, all, part, meet }) {
    await a.write({ 'one/file': '1', 'two/file': '2' })
    await part()
    await a.move('one', 'name')
    await b.move('two', 'name')
    await meet()
    await agreed(t, all)
    const other = await a.beside('name')
    t.strictSame(await a.paths(), ['name', other, `${other}/file`, 'name/file'])
    t.strictSame([await a.read('name/file'), await a.read(`${other}/file`)].sort(), ['1', '2'])
  },

  async 'a file that lost its name in a clash can be edited and renamed'(t, { a, b, all, part, meet }) {
    await part()
    await a.write({ thing: 'file' })
    await b.mkdir('thing')
    await meet()
    await part()
    await a.write({ [await a.beside('thing')]: 'edited' })
    await b.move(await b.beside('thing'), 'other')
    await meet()
    await allHold(t, all, { thing: FOLDER, other: 'edited' })
  },

  async 'names made for a clash or a branch fit in 255 bytes'(t, { a, b, all, part, meet }) {
    const [clash, branch] = [`clash/${LONGEST_NAME}`, `branch/${LONGEST_NAME}`]
    await a.mkdir('clash')
    await a.write({ [branch]: 'base' })
    await part()
    await a.write({ [clash]: 'file', [branch]: 'by a' })
    await b.mkdir(clash)
    await b.write({ [branch]: 'by b' })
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
    await a.write({ 'notes.txt': 'base' })
    await part()
    for (const device of all) await device.write({ 'notes.txt': `by ${device.name}` })
    await meet()
    await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
    await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
  },

  async 'two edits with equal bytes are no conflict, nor is the next edit'(t, { a, all, part, meet, sync }) {
    await a.write({ file: 'base' })
    await part()
    for (const device of all) await device.write({ file: 'same' })
    await meet()
    await allHold(t, all, { file: 'same' })
    await a.write({ file: 'next' })
    await sync()
    await allHold(t, all, { file: 'next' })
  },

  async 'an edit and a rename or move both apply'(t, { a, b, all, part, meet }) {
    await a.mkdir('folder')
    await a.write({ one: 'base', two: 'base' })
    await part()
    await a.write({ one: '1', two: '2' })
    await b.move('one', 'renamed')
    await b.move('two', 'folder/two')
    await meet()
    await allHold(t, all, { renamed: '1', folder: FOLDER, 'folder/two': '2' })
  },

  async 'an edit survives a delete, with the folders above it'(t, { a, b, all, part, meet }) {
    await a.mkdir('top/other')
    await a.write({ file: 'base', 'top/inner/edited': 'base', 'top/inner/untouched': 'base' })
    await part()
    await a.remove('file', 'top')
    await b.write({ file: '1', 'top/inner/edited': '2' })
    await meet()
    await allHold(t, all, { file: '1', top: FOLDER, 'top/inner': FOLDER, 'top/inner/edited': '2' })
  },

  async 'a new file survives in a deleted folder, and the rest stays deleted'(t, { a, b, all, part, meet }) {
    await a.write({ 'top/old': 'old', 'top/inner/old': 'old' })
    await part()
    await a.remove('top')
    await b.write({ 'top/inner/new': 'new' })
    await meet()
    await allHold(t, all, { top: FOLDER, 'top/inner': FOLDER, 'top/inner/new': 'new' })
  },

  async 'of two moves of one file or folder, one wins and there is no copy'(t, { a, all, part, meet }) {
    await a.mkdir('a', 'b')
    await a.write({ file: '1', 'folder/child': '2' })
    await part()
    for (const device of all)
      for (const name of ['file', 'folder']) await device.move(name, `${device.name}/${name}`)
    await meet()
    const texts = Object.values(await agreed(t, all)).filter((text) => text !== FOLDER)
    t.strictSame(texts.sort(), ['1', '2'])
    t.match(await a.nameOf('1'), /^[ab]\/file$/)
    t.match(await a.nameOf('2'), /^[ab]\/folder\/child$/)
  },

  async 'of two folders moved into each other, one ends inside the other'(t, { a, b, all, part, meet }) {
    await a.write({ 'x/file': 'x', 'y/file': 'y' })
    await part()
    await a.move('x', 'y/x')
    await b.move('y', 'x/y')
    await meet()
    const [outer, inner] = 'x' in (await a.tree()) ? 'xy' : 'yx'
    await allHold(t, all, {
      [outer]: FOLDER,
      [`${outer}/file`]: outer,
      [`${outer}/${inner}`]: FOLDER,
      [`${outer}/${inner}/file`]: inner,
    })
  },
}

/** Three devices each rename a file to one name, and then meet in pairs. Resolves to the tree that they agree on. */
export async function clashOfThree(t, scene, order = ['a', 'b', 'c']) {
  const { a, all, part, meet } = scene
  const [first, second, third] = order.map((name) => scene[name])
  await a.write({ a: 'was a', b: 'was b', c: 'was c' })
  await part()
  for (const device of all) await device.move(device.name, 'name.txt')
  await meet(first, second)
  await meet(second, third)
  await meet()
  const tree = await agreed(t, all)
  t.strictSame(Object.values(tree).sort(), ['was a', 'was b', 'was c'])
  t.match((await a.paths()).join(' '), /^(name-[0-9a-f]{8}-[0-9a-f]{8}\.txt ){2}name\.txt$/)
  return tree
}
